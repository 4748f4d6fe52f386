"""Protobuf: through the Schema Registry, or by --proto-file.

A file holds records that each follow their size as a varint, as `writeDelimitedTo` writes them.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from rfm_stream.blocks import Messages
from rfm_stream.errors import SettingsError
from rfm_stream.formats.codecs.base import Codec
from rfm_stream.formats.framing.feed import OpenFile, sized_records
from rfm_stream.formats.options import Reading
from rfm_stream.formats.schemas.base import Wanted
from rfm_stream.formats.schemas.frames import ID_FRAME_BYTES, Schemas, is_framed
from rfm_stream.formats.schemas.protobuf import protobuf_reader, share_unknown
from rfm_stream.formats.schemas.protoc import local_files
from rfm_stream.formats.schemas.wire import varint, wire_fields
from rfm_stream.reasons import UNREADABLE, Refused, listed

if TYPE_CHECKING:
    from rfm_stream.formats.schemas.rewriting import Rewriter

_HIGHEST_USUAL_FIELD = 2047  # the last whose tag takes two bytes


class Protobuf(Codec):
    is_text, is_framed = False, True
    may_be_empty = True  # a record of nothing but defaults

    def __init__(
        self, reading: Reading, file_name: str | None = None, schemas: Schemas | None = None
    ) -> None:
        super().__init__(reading, file_name, schemas)
        self._type = self._own = None
        if reading.proto_file:
            self._type = _local_type(reading.proto_file, reading.proto_message)
            self._own = protobuf_reader(self._type)
        if self._own is None and (
            reading.proto_message or (reading.format == "protobuf" and not schemas)
        ):
            raise SettingsError("Protobuf needs --proto-file FILE, or --schema-registry URL")

    def parse(self, raw: bytes, delimiter: str) -> Any:
        if self.schemas is not None and (self._own is None or is_framed(raw)):
            return self.schemas.read(raw)
        if self._own is None:
            raise Refused(UNREADABLE, "Protobuf needs --proto-file or --schema-registry")
        try:
            # No field has the number 0, so a zero byte starts a frame, whose schema is not needed.
            return self._own.read(raw[_frame_size(raw) :] if raw[:1] == b"\0" else raw)
        except Refused:
            raise
        except Exception:  # the library fails in many ways on bad bytes
            raise Refused(UNREADABLE, "the record does not fit --proto-file") from None

    def may_read(self, raw: bytes, is_text: bool, announced: str | None) -> bool:
        if self.schemas is not None and announced == "avro":
            return self.schemas.kind_of(raw) == "PROTOBUF"
        return self._own is not None

    def check_vote(self, raws: Sequence[bytes], votes: Mapping[str, int], best: str) -> None:
        least = max(3, 0.8 * len(raws), 2 * votes[best])
        if self._own is not None or least > len(raws):
            return
        if (
            self.schemas is None
            and sum(is_framed(raw) and _is_message(raw) for raw in raws) >= least
        ):
            raise SettingsError("the messages look like Protobuf: set --schema-registry URL")
        if sum(not is_framed(raw) and _is_message(raw) for raw in raws) >= least:
            raise SettingsError("the messages look like Protobuf: set --proto-file to their schema")

    def check_sample(self, raws: Sequence[bytes]) -> None:
        """Any message parses as a type that has none of its fields, as a row of zeros."""
        if (
            self._type
            and share_unknown(self._type, [raw for raw in raws if raw[:1] != b"\0"]) > 0.5
        ):
            raise SettingsError(
                f"most fields of the messages are not those of {self._type.full_name}: check "
                "--proto-file and --proto-message"
            )

    def starts_file(self, head: bytes, name: str) -> bool:
        return self._own is not None

    def split_file(self, file: OpenFile) -> Iterator[Messages]:
        return sized_records(file.feed, varint, self.reading.max_record_bytes)

    def rewriter(self, wanted: Wanted) -> "Rewriter | None":
        from rfm_stream.formats.schemas.rewriting import FrameGroups, Groups, Rewriter

        groups: Groups
        if (own := self._own) is not None:
            if self.schemas is not None:
                return None
            groups = lambda messages: iter([(own, None, messages.spans.copy())])  # noqa: E731
        elif self.schemas is not None:
            groups = FrameGroups(self.schemas, has_paths=True)
        else:
            return None
        return Rewriter(groups, wanted, self.reading.max_record_bytes)


def _frame_size(raw: bytes) -> int:
    count, at = varint(raw, ID_FRAME_BYTES)
    for _ in range(count // 2):
        at = varint(raw, at)[1]
    return at


def _is_message(raw: bytes) -> bool:
    """A short word may be one too."""
    try:
        numbers = [
            each[0] for each in wire_fields(raw[_frame_size(raw) :] if is_framed(raw) else raw)
        ]
    except ValueError:
        return False
    is_usual = bool(numbers) and max(numbers) <= _HIGHEST_USUAL_FIELD
    return is_usual and not raw.decode("latin-1").isprintable()


@lru_cache(maxsize=4)
def _local_type(path: str, wanted: str | None) -> Any:
    """Without a name, the one type of the last file that no other holds."""
    files = local_files(path)
    types = [each for file in files for each in file.message_types_by_name.values()]
    for outer in types:  # which grows by those that are nested
        types += [each for each in outer.nested_types if not each.GetOptions().map_entry]
    own = [each for each in types if each.file.name == files[-1].name]
    if wanted is None:
        fields = (field for each in own for field in each.fields if field.message_type)
        held = {
            each.message_type.full_name
            for each in fields
            if each.message_type != each.containing_type
        }
        found = [each for each in own if each.full_name not in held and not each.containing_type]
    else:
        found = [each for each in types if each.full_name == wanted.lstrip(".")]
        found = found or [each for each in types if each.full_name.endswith(f".{wanted}")]
    if len(found) != 1:
        names = listed([each.full_name for each in found or own])
        raise SettingsError(
            f"--proto-message must name one type of {path}: {names or 'it has none'}"
        )
    return found[0]
