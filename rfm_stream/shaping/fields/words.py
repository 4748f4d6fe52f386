"""What a field's name says of its role. The words themselves are in `vocabulary`.

A name is only a hint. It decides where the values cannot: when a sample holds one key or one
series, and when a field first appears after the shape was settled.
"""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from rfm_stream.shaping.fields import vocabulary
from rfm_stream.shaping.options import KAFKA_KEY, OWN_NAME

# How likely a field is to be the key. The tiers are numbers, since other hints add to them.
DEVICE_TIER = 3
SOURCE_TIER = 2
PLACE_TIER = 1
_THINGS_BY_TIER = {
    DEVICE_TIER: vocabulary.DEVICES,
    SOURCE_TIER: vocabulary.SOURCES,
    PLACE_TIER: vocabulary.SURROUNDINGS,
}

# How surely a field's text names a series.
SURE_NAME = 2
WEAK_NAME = 1
NO_NAME = 0

# How likely a time is to be that of the event.
CALLED_TIME = 4
UNNAMED_TIME = 3
ARRIVAL_TIME = 2
METADATA_TIME = 1
END_TIME = 0
OTHER_TIME = -1

_WORD = re.compile(r"[A-Z]{2,}(?![a-z])|[A-Z]?[^\W\dA-Z_]+|[A-Z]|\d+")
_LATIN_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_UNIT_SUFFIX = re.compile(r"\s*(\([^()]*\)|\[[^][]*\])\s*$")


class KeyRank(NamedTuple):
    """How likely a field is to name a thing that one is paged about. The greater is likelier."""

    tier: float  # 0 for a name that suggests no key
    preference: int  # within the tier


# The parts of a name.


@lru_cache(maxsize=8192)
def words_of(field: str) -> tuple[str, ...]:
    """The words and numbers in the last part of a path, without a unit in brackets.

    >>> words_of("tags.deviceID"), words_of("Time (s)")
    (('device', 'id'), ('time',))
    """
    last_part = leaf_of(_UNIT_SUFFIX.sub("", field))
    return tuple(word.lower() for word in _WORD.findall(last_part))


def column_words(column: str) -> list[str]:
    """The words of a whole path, without numbers: `values.0` and `id2` end in what they hold.

    >>> column_words("values.0"), column_words("Time (s)")
    (['values'], ['time', 's'])
    """
    return [word.lower() for word in _LATIN_WORD.findall(column)]


def last_column_word(column: str) -> str:
    return _last(column_words(column))


def squashed(field: str) -> str:
    """The words of a name run together, so that `device_id` and `deviceID` are alike."""
    return "".join(words_of(field))


def holder_of(field: str) -> str:
    """The path of the object that a field lies in. Empty at the top of a record."""
    return field.rpartition(".")[0]


def leaf_of(field: str) -> str:
    """A field's name within the object that it lies in."""
    return field.rpartition(".")[2]


def without_wrappers(field: str) -> list[str]:
    """The parts of a path, without those at its start that only wrap the rest.

    >>> without_wrappers("payload.data.oven.temp")
    ['oven', 'temp']
    """
    parts = field.split(".")
    while len(parts) > 1 and not parts[1].isdigit():
        if squashed(parts[0]) not in vocabulary.WRAPPERS and not holds_things(parts[0]):
            break
        del parts[0]
    return parts


def _last(words: Sequence[str]) -> str:
    return words[-1] if words else ""


def _head_word(field: str, endings: frozenset[str]) -> str:
    """The last word of a field and its holder, once any of these endings are taken off."""
    words = [word for part in field.split(".")[-2:] for word in words_of(part)]
    while len(words) > 1 and words[-1] in endings:
        words.pop()
    return _last(words)


# Objects and arrays.


def holds_labels(path: str) -> bool:
    return squashed(path) in vocabulary.LABEL_HOLDERS or _last(words_of(path)) in ("tags", "labels")


def holds_things(path: str) -> bool:
    """Whether it is the plural of a kind of device."""
    name = squashed(path)
    return name.endswith("s") and name[:-1] in vocabulary.DEVICES


def is_metadata(field: str) -> bool:
    """Whether it lies in a part of the record that tells of the message, not of the thing."""
    parts = field.split(".")
    if any(part.startswith("__") and not part.endswith("__") for part in parts):
        return True
    if field.startswith(("event.duration", "event.dataset")):  # Elastic's Beats add these
        return True
    return any(squashed(holder) in vocabulary.METADATA for holder in parts[:-1])


# Values.


def is_value(field: str) -> bool:
    """Whether the name says only that this is the value, so that another field must name it."""
    if leaf_of(field) in ("0", "1") and squashed(holder_of(field)) in vocabulary.PAIR_HOLDERS:
        return True
    return squashed(field) in vocabulary.VALUES


def is_value_column(column: str) -> bool:
    return last_column_word(column) in vocabulary.COLUMN_VALUES


def is_statistic(field: str) -> bool:
    is_percentile = bool(re.fullmatch(r"p\d+", squashed(field)))
    return is_percentile or _last(words_of(field)) in vocabulary.STATISTICS


def is_angle(series: str) -> bool:
    """Whether a series is a direction in degrees. Its labels are not looked at."""
    if squashed(series) in vocabulary.ANGLES:
        return True
    name = series.partition("{")[0]
    words = words_of(re.sub(r"[_ ]?deg(rees)?$", "", name, flags=re.I))
    return _last(words) in vocabulary.ANGLES or "".join(words[-2:]) in vocabulary.ANGLES


# Times.


def is_timestamp(field: str) -> bool:
    """Whether it is called a moment, unlike a time, which may be how long something took."""
    return _is_called(field, vocabulary.STAMPS)


def is_time(field: str) -> bool:
    return _is_called(field, vocabulary.TIMES)


def _is_called(field: str, time_words: frozenset[str]) -> bool:
    return _head_word(field, vocabulary.TIME_UNITS) in time_words or squashed(field) in time_words


def is_only_time(field: str) -> bool:
    """Whether the name has no word but those of time, as `time_ms` has and `cpu_time` has not."""
    words = set(words_of(field))
    return bool(words & vocabulary.ELAPSED_TIMES) and words <= vocabulary.ALL_OF_TIME


def is_called_time(field: str) -> bool:
    """Whether the name leaves no doubt that the field tells the time."""
    return is_only_time(field) or is_timestamp(field)


def time_rank(field: str) -> int:
    """When a thing was measured counts for more than when its message came."""
    words = set(words_of(field))
    if "end" in words:  # a span's value is known at its end
        return END_TIME
    if words & vocabulary.OTHER_TIMES:
        return OTHER_TIME
    if is_metadata(field):
        return METADATA_TIME
    if words & vocabulary.LATER_TIMES:
        return ARRIVAL_TIME
    return CALLED_TIME if is_time(field) else UNNAMED_TIME


# Keys, and the names of series.


def _thing_of(field: str) -> str:
    """The word for what the field identifies: `device` for deviceId and for device.name."""
    return _head_word(field, vocabulary.ID_ENDS) if words_of(field) else ""


def key_rank(field: str) -> KeyRank:
    """
    >>> key_rank("tags.host") > key_rank("deviceId") > key_rank("site") > key_rank("colour")
    True
    """
    if field.endswith(OWN_NAME):
        return KeyRank(DEVICE_TIER, 0)
    for tier, things in _THINGS_BY_TIER.items():
        for thing in (_thing_of(field), squashed(field)):
            if thing in things:
                return KeyRank(tier - _demotion(field), -things.index(thing))
    if is_id(field) and not is_message_id(field) and not is_metadata(field):
        return KeyRank(PLACE_TIER, -100)  # after every thing that has a word
    return KeyRank(0, 0)


def _demotion(field: str) -> float:
    """By how many tiers a field is less likely to be the key than its word suggests."""
    tiers = 0.0
    # Among a host's labels, a device is a disk or a network card, and a node a socket.
    if squashed(field) in ("device", "dev", "node") and holds_labels(holder_of(field)):
        tiers += 1
    if is_metadata(field):
        tiers += 0.5
    return tiers


def is_place(field: str) -> bool:
    """Whether it says where a thing is. Things in different places may have the same name."""
    return _thing_of(field) in vocabulary.PLACES


def is_path(field: str) -> bool:
    """Whether its text may have several parts, as plant/kiln-a/temp has."""
    return squashed(field) in vocabulary.PATHS or field == KAFKA_KEY


def name_rank(field: str) -> int:
    """How surely the field's text names a series."""
    name = squashed(field)
    if is_metadata(field):
        return NO_NAME
    if name == "name" and key_rank(field).tier >= SOURCE_TIER:  # as device.name is
        return NO_NAME
    if name in vocabulary.NAMES or _thing_of(field) in vocabulary.NAMED_THINGS:
        return SURE_NAME
    return WEAK_NAME if name in vocabulary.WEAK_NAMES else NO_NAME


def is_name_column(column: str) -> bool:
    """Whether the column's text may name a series."""
    return last_column_word(column) in vocabulary.COLUMN_NAMES


def is_sure_name_column(column: str) -> bool:
    return last_column_word(column) in vocabulary.COLUMN_SURE_NAMES


def is_part_name(field: str) -> bool:
    """Whether it tells apart the like parts of one thing."""
    return squashed(field) in vocabulary.PARTS


# What describes a reading or its message.


def is_description(field: str) -> bool:
    words = words_of(field)
    if words[:2] == ("unit", "of") or "friendly" in words:
        return True
    return _last(words) in vocabulary.DESCRIPTIONS


def is_id(field: str) -> bool:
    last = _last(words_of(field))
    if last in vocabulary.IDS:
        return True
    return last.endswith("id") and len(last) > 4 and last not in vocabulary.ENDS_LIKE_ID


def is_message_id(field: str) -> bool:
    thing = _thing_of(field)
    if thing in ("uuid", "guid", "deduplication"):
        return True
    return thing.removesuffix("id") in vocabulary.MESSAGES


def is_sequence(field: str) -> bool:
    """Whether it numbers the records. pandas and R do that in a column with no name."""
    if not field or squashed(field) in vocabulary.SEQUENCES:
        return True
    words = words_of(field)
    return "seq" in words or "unnamed" in words


def is_protocol(field: str) -> bool:
    """Whether a whole number there would tell of the message or its format."""
    name = squashed(field)
    if name in vocabulary.PROTOCOL or name in vocabulary.VERDICTS:
        return True
    return _last(words_of(field)).endswith(("version", "uptime"))


def is_quality(field: str) -> bool:
    return squashed(field) in vocabulary.QUALITIES


def is_bookkeeping(field: str) -> bool:
    """Whether, by its name alone, a number there is no measurement."""
    holder = holder_of(field)
    if holder and (is_timestamp(holder) or squashed(holder) == "interval"):
        return True
    tests = (is_timestamp, is_id, is_sequence, is_protocol, is_quality, is_metadata)
    return any(test(field) for test in tests)


def looks_like_id(text: str) -> bool:
    """Whether a name or a text is numbered or lettered, as one of several things is.

    >>> [looks_like_id(text) for text in ("kiln-a", "web01", "17", "temp", "1.2.3")]
    [True, True, True, False, False]
    """
    return bool(re.fullmatch(r"\d+|(?=.*[^\W\d]).*\d.*|.+[-_ ][A-Za-z]", text))
