"""Protobuf: through the Schema Registry, or by --proto-file.

A file holds records that each follow their size as a varint, as `writeDelimitedTo` writes them.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from rfm_stream.blocks import Messages
from rfm_stream.errors import SettingsError
from rfm_stream.formats.codecs.base import Codec
from rfm_stream.formats.framing.binary import sized_records
from rfm_stream.formats.framing.feed import OpenFile
from rfm_stream.formats.options import Reading
from rfm_stream.formats.schemas.base import SchemaGroup, SchemaReader, Wanted
from rfm_stream.formats.schemas.frames import ID_FRAME_BYTES, Schemas, is_framed
from rfm_stream.formats.schemas.protobuf import protobuf_reader, share_unknown
from rfm_stream.formats.schemas.protoc import local_files
from rfm_stream.formats.schemas.wire import varint, wire_fields
from rfm_stream.reasons import UNREADABLE, Refused, listed

if TYPE_CHECKING:
    from rfm_stream.formats.schemas.rewriting import Rewriter

_HIGHEST_USUAL_FIELD = 2047  # the last whose tag takes two bytes


class Protobuf(Codec):
    """With both a registry and --proto-file, a framed message is read by the registry's schema."""

    is_text = False
    is_framed = True
    may_be_empty = True  # a record of nothing but defaults

    def __init__(
        self, reading: Reading, file_name: str | None = None, schemas: Schemas | None = None
    ) -> None:
        super().__init__(reading, file_name, schemas)
        # The descriptor of the type in --proto-file, and its reader.
        self._local_type: Any = None
        self._local_reader: SchemaReader | None = None
        if reading.proto_file:
            self._local_type = _local_type(reading.proto_file, reading.proto_message)
            self._local_reader = protobuf_reader(self._local_type)
        elif reading.proto_message or (reading.format == "protobuf" and not schemas):
            raise SettingsError("Protobuf needs --proto-file FILE, or --schema-registry URL")

    def parse(self, raw: bytes, delimiter: str) -> Any:
        if self.schemas is not None and (self._local_reader is None or is_framed(raw)):
            return self.schemas.read(raw)
        if self._local_reader is None:
            raise Refused(UNREADABLE, "Protobuf needs --proto-file or --schema-registry")
        try:
            # No field has the number 0, so a zero byte starts a frame, whose schema is not needed.
            return self._local_reader.read(_after_frame(raw) if raw[:1] == b"\0" else raw)
        except Refused:
            raise
        except Exception:  # the library fails in many ways on bad bytes
            raise Refused(UNREADABLE, "the record does not fit --proto-file") from None

    def may_read(self, raw: bytes, is_text: bool, announced: str | None) -> bool:
        if self.schemas is not None and announced == "avro":  # as any frame does
            return self.schemas.kind_of(raw) == "PROTOBUF"
        return self._local_reader is not None

    def check_vote(self, raws: Sequence[bytes], votes: Mapping[str, int], best: str) -> None:
        least = max(3, 0.8 * len(raws), 2 * votes[best])
        if self._local_reader is not None or least > len(raws):
            return

        messages = [raw for raw in raws if _is_message(raw)]
        framed = sum(map(is_framed, messages))
        if self.schemas is None and framed >= least:
            raise SettingsError("the messages look like Protobuf: set --schema-registry URL")
        if len(messages) - framed >= least:
            raise SettingsError("the messages look like Protobuf: set --proto-file to their schema")

    def check_sample(self, raws: Sequence[bytes]) -> None:
        """Any message parses as a type that has none of its fields, as a row of zeros."""
        if self._local_type is None:
            return
        unframed = [raw for raw in raws if raw[:1] != b"\0"]
        if share_unknown(self._local_type, unframed) > 0.5:
            raise SettingsError(
                f"most fields of the messages are not those of {self._local_type.full_name}: check "
                "--proto-file and --proto-message"
            )

    def starts_file(self, head: bytes, name: str) -> bool:
        return self._local_reader is not None

    def split_file(self, file: OpenFile) -> Iterator[Messages]:
        return sized_records(file.feed, varint, self.reading.max_record_bytes)

    def rewriter(self, wanted: Wanted) -> "Rewriter | None":
        from rfm_stream.formats.schemas.rewriting import FrameGroups, Rewriter

        limit = self.reading.max_record_bytes
        if self._local_reader is None and self.schemas is not None:
            return Rewriter(FrameGroups(self.schemas, has_paths=True), wanted, limit)
        if self._local_reader is not None and self.schemas is None:
            return Rewriter(self._as_one_group, wanted, limit)
        return None

    def _as_one_group(self, messages: Messages) -> Iterator[SchemaGroup]:
        assert self._local_reader is not None
        yield SchemaGroup(self._local_reader, None, messages.spans.copy())


def _after_frame(raw: bytes) -> bytes:
    """Skip the schema's id and the path of the type."""
    count, at = varint(raw, ID_FRAME_BYTES)
    for _ in range(count // 2):
        _, at = varint(raw, at)
    return raw[at:]


def _is_message(raw: bytes) -> bool:
    """Whether it is sound Protobuf of usual field numbers, and no short word that passes as it."""
    try:
        body = _after_frame(raw) if is_framed(raw) else raw
        numbers = [field.number for field in wire_fields(body)]
    except ValueError:
        return False
    is_usual = bool(numbers) and max(numbers) <= _HIGHEST_USUAL_FIELD
    return is_usual and not raw.decode("latin-1").isprintable()


@lru_cache(maxsize=4)
def _local_type(path: str, wanted: str | None) -> Any:
    """Return the descriptor of --proto-message, or else of the file's one outermost type."""
    files = local_files(path)
    types = _all_types(files)
    of_main_file = [message for message in types if message.file.name == files[-1].name]

    if wanted is None:
        candidates = _outermost(of_main_file)
    else:
        candidates = [message for message in types if message.full_name == wanted.lstrip(".")]
        if not candidates:
            candidates = [message for message in types if message.full_name.endswith(f".{wanted}")]

    if len(candidates) != 1:
        names = listed([message.full_name for message in candidates or of_main_file])
        raise SettingsError(
            f"--proto-message must name one type of {path}: {names or 'it has none'}"
        )
    return candidates[0]


def _all_types(files: Sequence[Any]) -> list[Any]:
    types = []
    for file in files:
        types += file.message_types_by_name.values()
    for outer in types:  # which grows by those that are nested
        types += [nested for nested in outer.nested_types if not nested.GetOptions().map_entry]
    return types


def _outermost(types: Sequence[Any]) -> list[Any]:
    """Return the types that are neither declared in another nor a field of another."""
    held = set()
    for message in types:
        for field in message.fields:
            if field.message_type and field.message_type != message:
                held.add(field.message_type.full_name)
    return [
        message
        for message in types
        if message.full_name not in held and not message.containing_type
    ]
