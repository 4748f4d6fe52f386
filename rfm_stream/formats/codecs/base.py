"""What a format must say of itself. `parse` is all that a format of text lines needs.

Whatever the bytes, `parse` gives a value or raises `Refused`. A codec's module is loaded to detect
formats, so it imports a kernel or an optional library only where it uses one.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.blocks import Messages
from rfm_stream.errors import SettingsError
from rfm_stream.formats.framing.feed import BLOCK_ROWS, OpenFile
from rfm_stream.formats.kernels import RowKernel
from rfm_stream.formats.options import Layout, Reading
from rfm_stream.formats.schemas.base import Wanted
from rfm_stream.formats.schemas.frames import Schemas

if TYPE_CHECKING:
    from rfm_stream.formats.schemas.rewriting import Rewriter
from rfm_stream.formats.text import decode_leniently, encoding_hint
from rfm_stream.reasons import UNREADABLE, Refused

_BLOCK_VALUES = 2**20


class Batch(Protocol):
    """Some consecutive rows of a file of typed columns."""

    def __len__(self) -> int: ...

    def record(self, index: int) -> Any:
        """A row as a dict or a list."""

    def matrix(self, layout: Layout) -> Floats:
        """The layout's columns, in a new C-contiguous array."""

    def keys(self, layout: Layout, name: str) -> tuple[Sequence[Any], Ints]:
        """The distinct values of a column, and each row's index among them."""

    def columns(self, is_utc: bool) -> dict[str, np.ndarray]:
        """Every column by its dotted name. A `datetime64` is in the zone of --timezone."""


def rows_per_batch(width: int) -> int:
    return max(1, min(BLOCK_ROWS, _BLOCK_VALUES // max(width, 1)))


class Codec:
    """One format. `file_name` is given where the messages are a file's records.

    `schemas` are those of --schema-registry, which all codecs of one reader share.
    """

    is_text = True  # and a file of it has a record a line
    is_loose = False  # a few messages of any binary format pass as it
    is_framed = False  # a schema's id goes before each record, or in a header
    may_be_empty = False  # a message of no bytes is a record
    file_format: str | None = None  # of the records that `split_file` gives, if it is another
    examples: tuple[bytes, ...] = ()  # messages of the columns a and b, to compile its kernels by

    def __init__(
        self, reading: Reading, file_name: str | None = None, schemas: Schemas | None = None
    ) -> None:
        self.reading, self.file_name, self.schemas = reading, file_name, schemas

    def parse(self, raw: bytes, delimiter: str) -> Any:
        """A number, a list, a dict, or a list of those for a batch."""
        raise NotImplementedError

    def announces(self, raw: bytes) -> bool:
        """Whether the look of a message, or of a file's line, points to this format."""
        return False

    def may_read(self, raw: bytes, is_text: bool, announced: str | None) -> bool:
        """Whether a sampled message is worth parsing, to vote for this format."""
        return is_text == self.is_text and announced != "json"

    def check_vote(self, raws: Sequence[bytes], votes: Mapping[str, int], best: str) -> None:
        """Raise `SettingsError` where the sample is better refused than read as `best`."""

    def check_sample(self, raws: Sequence[bytes]) -> None:
        """Raise `SettingsError` where the first messages parse, and yet would be misread."""

    def starts_file(self, head: bytes, name: str) -> bool:
        """For a binary format whose files have no signature."""
        return False

    def split_file(self, file: OpenFile) -> Iterator[Messages]:
        """The records of a binary file."""
        raise SettingsError(f"--format {self.reading.format} is for messages, not files")

    def batches(self, file: OpenFile) -> Iterator[Batch]:
        """The rows of a file, for a format that is listed as a table."""
        raise NotImplementedError

    def as_text(self, file: OpenFile) -> Iterator[bytes] | None:
        """In place of `batches`: a table as CSV, whose header is then found as usual."""
        return None

    def kernel(self, layout: Layout, labels: Sequence[str]) -> RowKernel | None:
        """A compiled reader of the usual message, which gives what `parse` would."""
        rewriter = self.rewriter(Wanted(layout.columns, labels))
        return rewriter.kernel() if rewriter else None

    def rewriter(self, wanted: Wanted) -> "Rewriter | None":
        """For a format whose messages the kernels read once they are rewritten as msgpack."""
        return None

    def write(self, names: Sequence[str], rows: list[list[Any]], starts_file: bool) -> list[bytes]:
        """A message for each row, for `simulate`. Text ends in a newline."""
        raise NotImplementedError

    def text(self, raw: bytes) -> str:
        """A file's text may be in a legacy code page."""
        if self.file_name is not None:
            return decode_leniently(raw, self.file_name).removeprefix("\ufeff")
        try:
            return raw.decode(self.reading.encoding or "utf-8-sig")
        except UnicodeError:
            encoding = self.reading.encoding or "UTF-8"
            raise Refused(
                UNREADABLE, f"the record is not {encoding} text: {encoding_hint(raw)}"
            ) from None
