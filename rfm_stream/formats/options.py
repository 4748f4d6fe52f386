"""How to read the input, and what was settled by looking at it. Light to import."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

MESSAGE_KEY = "@key"


class Reading(Struct, frozen=True, kw_only=True):
    """Each field is also a flag, an RFM_* variable and a key of the TOML file."""

    format: Annotated[
        Literal["auto", "json", "msgpack", "csv", "avro", "f64", "parquet", "npy"],
        Meta(description="How records are encoded."),
    ] = "auto"
    columns: Annotated[
        tuple[str, ...] | None,
        Meta(description="Columns to use, as a,b,c. Default: all that are numeric."),
    ] = None
    key: Annotated[
        str | None,
        Meta(description="Keep a result for each value of this field; @key is the Kafka key."),
    ] = None


class Layout(Struct, frozen=True, kw_only=True):
    """The columns that a job reads. Kept with its state, so a new field needs a default."""

    columns: tuple[str, ...]
