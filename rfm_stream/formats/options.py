"""How to read the input, and what was settled by looking at it. Light to import."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct
from msgspec.structs import replace

from rfm_stream.formats.codec_table import FORMATS
from rfm_stream.shaping.options import KAFKA_KEY, NO_TIME, Shape, Shaping

MESSAGE_KEY = KAFKA_KEY
DECIMAL_MARKS = {"point": ".", "comma": ","}  # by the value of --decimal
FULL_EVIDENCE = 2000  # records
FormatName: Any = Literal["auto", *FORMATS]


class Reading(Struct, frozen=True, kw_only=True):
    """Each field is also a flag, an RFM_* variable and a key of the TOML file."""

    format: Annotated[
        FormatName,
        Meta(description="How records are encoded."),
    ] = "auto"
    columns: Annotated[
        tuple[str, ...] | None,
        Meta(
            description="Columns to use, as a,b,c. Default: all that are numeric.",
            extra={"once_last": True},
        ),
    ] = None
    key: Annotated[
        str | None,
        Meta(
            description="Keep a result for each value of these fields; @key is the Kafka key.",
            extra={"joined": True, "once_last": True},
        ),
    ] = None
    carry: Annotated[
        tuple[str, ...] | None,
        Meta(description="Fields to copy from each record into its score, as id,time."),
    ] = None
    delimiter: Annotated[
        str | None,
        Meta(description="What separates CSV cells: a character, tab or space. Default: detected."),
    ] = None
    decimal: Annotated[
        Literal["auto", "point", "comma"],
        Meta(description="The decimal mark of numbers written as text."),
    ] = "auto"
    header: Annotated[
        Literal["auto", "yes", "no"],
        Meta(description="Whether a CSV file's first row names its columns."),
    ] = "auto"
    encoding: Annotated[
        str | None,
        Meta(description="The encoding of text, such as cp1251. Default: detected."),
    ] = None
    schema_registry: Annotated[
        str | None,
        Meta(description="URL of the Confluent Schema Registry, for Avro and Protobuf."),
    ] = None
    schema_registry_auth: Annotated[
        str | None,
        Meta(description="USER:PASSWORD, or a bearer token.", extra={"secret": True}),
    ] = None
    schema_registry_ca: Annotated[
        str | None,
        Meta(description="PEM file of the authority that signed the registry's certificate."),
    ] = None
    proto_file: Annotated[
        str | None,
        Meta(description="A .proto file or a descriptor set, for Protobuf without a registry."),
    ] = None
    proto_message: Annotated[
        str | None,
        Meta(description="The type of the messages, where --proto-file has several."),
    ] = None
    sheet: Annotated[
        str | None,
        Meta(description="The sheet of a workbook. Default: the first that holds numbers."),
    ] = None
    max_record_bytes: Annotated[
        int,
        Meta(ge=1, description="A longer message or line is rejected unread."),
    ] = 16 * 2**20
    missing: Annotated[
        Literal["reject", "keep"],
        Meta(
            description="What to do with a row that has an empty cell. watch and inspect keep it."
        ),
    ] = "reject"
    missing_values: Annotated[
        tuple[str, ...] | None,
        Meta(description="Values that stand for an empty cell, as in -200,-999."),
    ] = None
    shaping: Shaping = Shaping()
    for_dead_letters: bool = True  # False spares writing out each rejected row of a typed table

    @property
    def shaped(self) -> bool:
        """Whether records become samples, and not rows as they stand."""
        given = self.shaping
        is_timed = given.time not in (None, NO_TIME)
        has_series = given.names or given.values or given.explode or given.counters or given.angles
        return bool(given.infer or is_timed or given.every or has_series)


class Layout(Struct, frozen=True, kw_only=True):
    """The columns that a job reads. Kept with its state, so a new field needs a default."""

    columns: tuple[str, ...]
    format: str = "auto"
    key: str | None = None  # the key field, as the input spells it
    key_fields: tuple[str, ...] = ()  # in place of `key`, where there are several
    # A name for each place of a record that names none itself: an array, a CSV line, f64.
    places: tuple[str, ...] = ()
    # How many of the last places a CSV line may leave out, since they are mostly empty.
    optional_places: int = 0
    # The length of each field that holds a vector.
    lengths: dict[str, int] = {}
    delimiter: str = ","
    # The decimal mark of each column: see `numerals`.
    decimals: tuple[str, ...] = ()
    opened: tuple[str, ...] = ()  # fields whose text is JSON or a vector, with columns inside
    carried: tuple[str, ...] = ()  # the fields of --carry, as the input spells them
    # What one file's folders give its records, where these have no such field or a null.
    folder_fields: dict[str, str | None] = {}
    units: dict[str, str] = {}  # what each field of durations counts
    # The sample's other fields, so that a new one is noticed. None where they are not known.
    left_out: tuple[str, ...] | None = None
    # With a shape, records become samples, and each key has its own columns.
    shape: Shape | None = None
    seen: int = FULL_EVIDENCE  # the records that the shape rests on

    @property
    def group(self) -> tuple[str, ...]:
        """The fields that name a key's group."""
        return self.shape.group if self.shape else ()

    def shaped_as(self, other: "Layout") -> "Layout":
        """Take another's shape. A file's own format and header are no part of that."""
        return replace(self, key=other.key, shape=other.shape, seen=other.seen)
