"""What a field's name says of its role. Every word that inference knows is here.

A name is only a hint. It decides where the values cannot: when a sample holds one key or one
series, and when a field first appears after the shape was settled.
"""

import re
from collections.abc import Sequence
from functools import lru_cache

from rfm_stream.shaping.options import OWN_NAME

_WORD = re.compile(r"[A-Z]{2,}(?![a-z])|[A-Z]?[^\W\dA-Z_]+|[A-Z]|\d+")
_UNIT_SUFFIX = re.compile(r"\s*(\([^()]*\)|\[[^][]*\])\s*$")


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Objects and arrays, by what they hold.
_WRAPPERS = _set(
    "fields payload data body values value object decodedpayload uplinkmessage telemetry metrics "
    "readings measurements messages message series points datapoints records items results result "
    "after state reported newstate event eventdata d samples sensors tags"
)
_LABEL_HOLDERS = _set("tags labels dimensions metric tag dims")
_METADATA = _set(
    "metadata meta header headers context agent ecs metricset settings rxmetadata rxinfo txinfo "
    "systemproperties annotations oldstate before locations networkids "
    "metadataversion transaction schema exemplars"
)
_VALUE = _set(
    "value values val v reading measurement measure state payload gauge counter doublevalue "
    "floatvalue intvalue longvalue numericvalue numvalue valuenum metricvalue measurevalue "
    "tagvalue varvalue sensorvalue pointvalue datavalue "
    "asdouble asint double float body result wert messwert valeur valor pv"
)
_STATISTICS = _set("min max sum count mean avg average median minimum maximum stddev last rate")

# Time.
_STAMPS = _set("timestamp timestamps ts datetime epoch stamp zeitstempel eventtime unixtime")
_TIMES = _STAMPS | _set("time times t date clock dt at when tm utc zeit datum fecha hora heure")
_TIME_UNITS = _set(
    "ms us ns s sec secs seconds millis milliseconds micros nano nanos unix utc local iso gmt in"
)
_LATER_TIMES = _set(
    "received receive recv enqueued enqueue ingest ingested ingestion processed processing server "
    "published publish inserted created arrival arrived sent broker changed export exported"
)
_OTHER_TIMES = _set("start stop end expires expiry boot birth installed since until next reset")

# Identity. A key is the first of these that fits, and the things in one line rank alike.
_THINGS = (
    "host hostname computer instance device dev machine asset equipment server node station "
    "vehicle turbine inverter meter thing deviceid hostid machineid deveui imei vin pod",
    "serial sn mac sensor unit gateway client clientid publisher service resource entity source "
    "agent plc controller engine pump motor robot tank container ip address url target",
    "site plant building location room line zone area farm factory cluster app application topic "
    "subject city",
)
_PLACES = _set(_THINGS[2] + " gateway") - _set("topic subject")
_ID_ENDS = _set("id ids uid uuid guid identifier no nr num number key eui ref")
_ENDS_LIKE_ID = _set("humid grid acid fluid liquid solid valid invalid mid avoid paid hybrid rapid")
_NAMES = _set(
    "name names metric metricname measurename tag tagname measurement field variable parameter "
    "param signal point pointname item n series property quantity displayname browsename path "
    "channel datapoint kpi indicator attribute"
)
_NAMED_THINGS = _set("metric tag signal point variable var property parameter counter")
_WEAK_NAMES = _set("id key type nodeid sensor sensortype sensorname kind label topic address alias")
_PARTS = _set("interface mountpoint mount cpu core disk queue phase channel axis volume namespace")

# What describes a reading, and is none.
_DESCRIPTIONS = _set(
    "status state mode level severity unit units uom u description message msg text comment note "
    "version firmware fw quality q error alarm op friendly format encoding datatype flag result"
)
_MESSAGES = _set(
    "message msg request req trace span event correlation transaction tx txn record row packet "
    "batch session ephemeral run job order"
)
_SEQUENCES = _set(
    "seq seqno seqnum sequence sequencenumber sequenceno seqnumber bdseq lsn fcnt msgcount "
    "xid scn revision messagecount messagenumber msgno msgnum rownumber rownum idx unnamed"
)
_PROTOCOL = _set(
    "qos retain fport port version type datatype alias ns nanos interval period uptime partition "
    "offset index row dr spreadingfactor pid schemaversion checksum crc flags"
)
_QUALITY = _set("quality q qc qual statuscode qualitycode opcquality validity")
_VERDICTS = _set("label class outlier anomaly changepoint isanomaly isoutlier")
_ANGLES = _set("winddir winddirection winddeg windbearing wdir wd heading azimuth yaw")
_MEASURE_UNITS = _set(
    "none count percent bytes seconds celsius fahrenheit kelvin degc degf milliseconds "
    "microseconds bits watt watts volt volts ampere pascal meter meters"
)


@lru_cache(maxsize=8192)
def words_of(field: str) -> tuple[str, ...]:
    """Those of the last part of its path, without a unit in brackets.

    >>> words_of("tags.deviceID"), words_of("Time (s)")
    (('device', 'id'), ('time',))
    """
    last = _UNIT_SUFFIX.sub("", field).rpartition(".")[2]
    return tuple(word.lower() for word in _WORD.findall(last))


def _squashed(field: str) -> str:
    return "".join(words_of(field))


def _last(field: str) -> str:
    return (words_of(field) or ("",))[-1]


def without_wrappers(field: str) -> list[str]:
    """
    >>> without_wrappers("payload.data.oven.temp")
    ['oven', 'temp']
    """
    parts = field.split(".")
    while len(parts) > 1 and not parts[1].isdigit():
        if _squashed(parts[0]) not in _WRAPPERS and not holds_things(parts[0]):
            break
        del parts[0]
    return parts


def holds_labels(path: str) -> bool:
    return _squashed(path) in _LABEL_HOLDERS or _last(path) in ("tags", "labels")


def holds_things(path: str) -> bool:
    name = _squashed(path)
    return name.endswith("s") and name[:-1] in _THINGS[0].split()


def is_metadata(field: str) -> bool:
    """Whether it lies in a part of the record that tells of the message, not of the thing."""
    *holders, last = field.split(".")
    is_hidden = any(part.startswith("__") and not part.endswith("__") for part in (*holders, last))
    is_beats = field.startswith(("event.duration", "event.dataset"))
    return is_hidden or is_beats or any(_squashed(each) in _METADATA for each in holders)


def is_value(field: str) -> bool:
    """Whether the name says only that this is the value, so that another field must name it."""
    holder, _, last = field.rpartition(".")
    is_pair = last in ("0", "1") and _squashed(holder) in (
        "value",
        "values",
        "points",
        "datapoints",
    )
    return is_pair or _squashed(field) in _VALUE


def is_statistic(field: str) -> bool:
    return _last(field) in _STATISTICS or bool(re.fullmatch(r"p\d+", _squashed(field)))


def _time_word(field: str) -> str:
    words = [word for part in field.split(".")[-2:] for word in words_of(part)]
    while len(words) > 1 and words[-1] in _TIME_UNITS:
        words.pop()
    return words[-1] if words else ""


def is_timestamp(field: str) -> bool:
    """Unlike a time, which may be how long something took."""
    return _time_word(field) in _STAMPS or _squashed(field) in _STAMPS


def is_time(field: str) -> bool:
    return is_timestamp(field) or _time_word(field) in _TIMES or _squashed(field) in _TIMES


def is_only_time(field: str) -> bool:
    """Whether the name has no word but those of time, as `time_ms` has and `cpu_time` has not."""
    allowed = _TIMES | _TIME_UNITS | {"elapsed", "min", "h", "hours", "minutes"}
    words = set(words_of(field))
    return bool(words & (_TIMES | {"elapsed", "seconds", "millis"})) and words <= allowed


def time_rank(field: str) -> int:
    """When a thing was measured counts for more than when its message came."""
    words = set(words_of(field))
    if words & _OTHER_TIMES:
        return 0 if "end" in words else -1  # a span's value is known at its end
    if is_metadata(field):
        return 1
    return 2 if words & _LATER_TIMES else 4 if is_time(field) else 3


def _thing_of(field: str) -> str:
    """The word for what the field identifies: `device` for deviceId and for device.name."""
    words = [word for part in field.split(".")[-2:] for word in words_of(part)]
    own = len(words_of(field))
    while len(words) > 1 and (words[-1] in _ID_ENDS or words[-1] in ("name", "code")):
        words.pop()
    return words[-1] if words and own else ""


def key_rank(field: str) -> tuple[float, int]:
    """How likely it names a thing that one is paged about: a tier from 0 to 3, and a place in it.

    >>> key_rank("tags.host") > key_rank("deviceId") > key_rank("site") > key_rank("colour")
    True
    """
    if field.endswith(OWN_NAME):
        return 3, 0
    for tier, line in zip((3, 2, 1), _THINGS, strict=True):
        things = line.split()
        for thing in (_thing_of(field), _squashed(field)):
            if thing in things:
                # Among a host's labels, a device is a disk or a network card, and a node a socket.
                is_part = _squashed(field) in ("device", "dev", "node") and "." in field
                is_part = is_part and holds_labels(field.rpartition(".")[0])
                return tier - is_part - 0.5 * is_metadata(field), -things.index(thing)
    if is_id(field) and not is_message_id(field) and not is_metadata(field):
        return 1, -100
    return 0, 0


def is_place(field: str) -> bool:
    """Things in different places may have the same name."""
    return _thing_of(field) in _PLACES


def is_path(field: str) -> bool:
    return _squashed(field) in ("topic", "subject", "path", "routingkey") or field == "@key"


def name_rank(field: str) -> int:
    """2 if it surely names a series, and 1 if it may."""
    squashed = _squashed(field)
    if is_metadata(field) or (squashed == "name" and key_rank(field)[0] >= 2):
        return 0
    if squashed in _NAMES or _thing_of(field) in _NAMED_THINGS:
        return 2
    return int(squashed in _WEAK_NAMES)


def is_part_name(field: str) -> bool:
    """Whether it tells apart the like parts of one thing."""
    return _squashed(field) in _PARTS


def is_description(field: str) -> bool:
    is_of_unit = words_of(field)[:2] == ("unit", "of")
    return _last(field) in _DESCRIPTIONS or "friendly" in words_of(field) or is_of_unit


def is_id(field: str) -> bool:
    last = _last(field)
    is_joined = last.endswith("id") and len(last) > 4 and last not in _ENDS_LIKE_ID
    return last in ("id", "ids", "uid", "uuid", "guid", "identifier", "serial") or is_joined


def is_message_id(field: str) -> bool:
    thing = _thing_of(field)
    return thing.removesuffix("id") in _MESSAGES or thing in ("uuid", "guid", "deduplication")


def is_sequence(field: str) -> bool:
    words = words_of(field)
    return not field or _squashed(field) in _SEQUENCES or bool({*words} & {"seq", "unnamed"})


def is_protocol(field: str) -> bool:
    """Whether a whole number there would tell of the message or its format."""
    squashed = _squashed(field)
    return (
        squashed in _PROTOCOL
        or squashed in _VERDICTS
        or _last(field).endswith(("version", "uptime"))
    )


def is_quality(field: str) -> bool:
    return _squashed(field) in _QUALITY


def is_bookkeeping(field: str) -> bool:
    """Whether, by its name alone, a number there is no measurement."""
    tests = is_timestamp, is_id, is_sequence, is_protocol, is_quality, is_metadata
    holder = field.rpartition(".")[0]
    is_part = bool(holder) and (is_timestamp(holder) or _squashed(holder) == "interval")
    return is_part or any(test(field) for test in tests)


def is_angle(column: str) -> bool:
    words = words_of(re.sub(r"[_ ]?deg(rees)?$", "", column.partition("{")[0], flags=re.I))
    return _squashed(column) in _ANGLES or any("".join(words[-n:]) in _ANGLES for n in (1, 2))


def looks_like_id(text: str) -> bool:
    """
    >>> [looks_like_id(each) for each in ("kiln-a", "web01", "17", "temp", "1.2.3")]
    [True, True, True, False, False]
    """
    return bool(re.fullmatch(r"\d+|(?=.*[^\W\d]).*\d.*|.+[-_ ][A-Za-z]", text))


def are_ids(texts: Sequence[str]) -> bool:
    """Whether they number things of one kind, as kiln-a and kiln-b do."""
    have_stem = len({text[:1] for text in texts}) == 1 or texts[0][:1].isdigit()
    return have_stem and all(map(looks_like_id, texts[:50]))


def looks_like_unit(text: str) -> bool:
    is_short = len(text) <= 4 and not re.fullmatch(r"[A-Za-z-]*\d+", text)
    return is_short or "/" in text or text.lower() in _MEASURE_UNITS
