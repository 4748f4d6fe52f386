"""Every input format, a line each. Light to import: a codec's module is loaded when it is needed.

Where a sample fits several formats equally well, the one listed first is taken, so the strictest
come first.
"""

from typing import NamedTuple


class Format(NamedTuple):
    codec: str  # a module of `codecs`, and its subclass of `Codec` or `TableCodec`
    signatures: tuple[bytes, ...] = ()  # how a file of it starts
    is_table: bool = False  # a file of typed columns, and never a message


FORMATS = {
    "json": Format("json.Json"),
    "otlp": Format("otlp.Otlp"),
    "protobuf": Format("protobuf.Protobuf"),
    "avro": Format("avro.Avro", (b"Obj\x01",)),
    "msgpack": Format("msgpack.Msgpack"),
    "f64": Format("f64.Doubles"),
    "influx": Format("influx.Influx"),
    "graphite": Format("graphite.Graphite"),
    "csv": Format("csv.Csv"),
    "parquet": Format("parquet.Parquet", (b"PAR1\x15",), is_table=True),
    "npy": Format("npy.Npy", (b"\x93NUMPY",), is_table=True),
    "excel": Format("excel.Excel", (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"), is_table=True),
}
