"""Seeded input for the differential tests and the fuzzer: sound messages, and damaged ones."""

import json
import math
import struct
from decimal import Decimal

import msgpack

from rfm_stream.formats.options import Layout

PLACES = ("x1", "x2", "x3")
SHAPES = {
    "array": (Layout(columns=PLACES, places=PLACES), None),
    "keyed array": (Layout(columns=("x3", "x2"), places=PLACES), "x1"),
    "bare": (Layout(columns=("x1",), places=("x1",)), None),
    "object": (Layout(columns=("a", "température", "a rather long name")), "sensor"),
    "nested": (Layout(columns=("p.x", "p.q.y", "v.0", "v.1"), lengths={"v": 2}), "@key"),
}
CASES = [(format, shape) for format in ("json", "msgpack") for shape in SHAPES]
CASES += [(format, shape) for format in ("csv", "f64") for shape in list(SHAPES)[:3]]
_SIGNS = (
    b'"\\,:;[]{}-+.eE019 \t\n\r\0_u\x7f\x80\x90\x91\xa1\xc0\xc1\xc3\xcb\xd6\xdb\xdd\xed\xef\xff'
)
_TEXTS = ["", "pump", "é", "日本", "\U0001f600", 'a"b', "a,b", "a\\", "\n", "7", " x ", "long" * 9]


def double(random):
    value = struct.unpack("d", random.randbytes(8))[0]
    return value if math.isfinite(value) else 0.0


def decimal_text(random):
    """Often at or beside the point halfway between two doubles, where rounding is hardest."""
    kind = random.randrange(6)
    value = random.gauss(0, 1) * 10.0 ** random.randint(-25, 25) if kind % 2 else double(random)
    if kind < 2:
        return repr(value)
    if kind < 4:
        halfway = (Decimal(value) + Decimal(math.nextafter(value, 0))) / 2
        return f"{halfway:.{random.randint(14, 26)}e}"
    if kind == 4:
        return str((2 * random.getrandbits(53) + 1) << random.randint(0, 12))
    return f"{value:.{random.randint(0, 24)}f}"


def _number(random):
    return random.choice(
        [
            *(random.gauss(0, 1) for _ in range(4)),
            double(random),
            round(random.gauss(0, 100), 2),
            random.randint(-40, 300),
            random.getrandbits(random.randint(1, 64)),
            -random.getrandbits(random.randint(1, 63)),
            decimal_text(random),
        ]
    )


def _anything(random, depth=0):
    kind = random.randrange(6 if depth < 3 else 4)
    if kind < 4:
        odd = random.choice([None, True, False, math.nan, math.inf, -0.0, "1,5", "1e999", "1_0"])
        return [odd, _number(random), random.choice(_TEXTS), random.choice(_TEXTS)][kind]
    items = [_anything(random, depth + 1) for _ in range(random.randrange(4))]
    return items if kind == 4 else {random.choice([*_TEXTS, "x", "0"]): item for item in items}


def _row(random, shape):
    def value():
        return _number(random) if random.random() < 0.97 else _anything(random)

    key = random.choice([*_TEXTS, 7, 7.0, 2.5, True, None])
    if shape == "bare":
        return value()
    if shape.endswith("array"):
        return [key if shape == "keyed array" else value(), value(), value()]
    if shape == "object":
        fields = [(name, value()) for name in SHAPES[shape][0].columns] + [("sensor", key)]
    else:
        inner = random.choice([{"q": {"y": value()}}, {"q.y": value()}])
        fields = [("p", {"x": value(), **inner}), ("v", [value(), value()])]
    extras = ["note", "ts", "A", "V", "v.0", "p.x", "schema", "é"]
    fields += [(random.choice(extras), _anything(random)) for _ in range(random.randrange(3))]
    random.shuffle(fields)
    return dict(fields)


def _cell(random, value, delimiter):
    text = str(value)
    if random.random() < 0.1 or delimiter in text or '"' in text:
        text = '"' + text.replace('"', '""') + '"'
    return random.choice(["", "", "", " "]) + text + random.choice(["", "", "", " "])


def message(random, format, shape, delimiter=","):
    record = _row(random, shape)
    if format in ("csv", "f64"):
        cells = record if isinstance(record, list) else [record]
        if format == "csv":
            return delimiter.join(_cell(random, cell, delimiter) for cell in cells).encode()
        return b"".join(struct.pack("<d", c if isinstance(c, float) else 1) for c in cells)
    if random.random() < 0.1:
        record = [_row(random, shape) for _ in range(random.randint(1, 4))]
    if format == "msgpack":
        try:
            return msgpack.packb(record, use_single_float=random.random() < 0.1)
        except OverflowError:
            return msgpack.packb(record)
    style = random.choice([{}, {"separators": (",", ":")}, {"indent": 1}])
    return json.dumps(record, ensure_ascii=random.random() < 0.5, **style).encode()


def mutate(random, raw):
    data = bytearray(raw)
    for _ in range(random.choice([1, 1, 1, 2, 5])):
        at, other = random.randint(0, len(data)), random.randint(0, len(data))
        byte = bytes([random.choice([random.choice(_SIGNS), random.randrange(256)])])
        start, end, new = random.choice(
            [
                (at, at + 1, byte),
                (at, at + 1, byte),
                (at, at, byte),
                (at, at + 1, b""),
                (at, len(data), b""),
                (at, at, data[other : other + random.randint(1, 30)]),
            ]
        )
        data[start:end] = new
    return bytes(data)
