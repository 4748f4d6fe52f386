"""Which part of a path, such as servers.web01.cpu.idle or plant/kiln-a/temp, is the key.

Things of one kind report the same series, so the key is the part after which the paths repeat.
"""

from collections.abc import Sequence

from rfm_stream.shaping.fields import vocabulary, words
from rfm_stream.shaping.fields.lookup import separator_of

_SPARKPLUG = "spBv1.0/"  # then the group, the kind of message, the node and perhaps the device


def key_in_paths(texts: Sequence[str], ends_in_name: bool) -> str | None:
    """The parts that are the key, as --key would write them. None if no part is.

    >>> key_in_paths(["dc.web.cpu", "dc.web.mem", "dc.db.cpu", "dc.db.mem"], True)
    '[1]'
    """
    if texts[0].startswith(_SPARKPLUG):
        return "[3:]"
    paths = [text.split(separator_of(text)) for text in texts]
    paths = [path for path in paths if len(path) > 1]
    if 2 * len(paths) <= len(texts):
        return None
    if not ends_in_name and _are_numbered(paths, -1):  # the whole path is the key
        return None

    places = range(min(map(len, paths)) - 1)
    varying = [place for place in places if len({path[place] for path in paths}) > 1]
    repeating = [place for place in varying if _repeat_after(paths, place)]
    if not repeating:
        return _lone_key(paths, before=varying[0] if varying else len(places))

    first = varying[0]
    last = next((place for place in repeating if _are_numbered(paths, place)), repeating[0])
    return f"[{last}]" if last == first else f"[{first}:{last + 1}]"


def _are_numbered(paths: list[list[str]], place: int) -> bool:
    return all(words.looks_like_id(path[place]) for path in paths)


def _repeat_after(paths: list[list[str]], place: int) -> bool:
    """Whether the paths' starts up to this place mostly have the same endings."""
    heads = {tuple(path[: place + 1]) for path in paths}
    tails = {tuple(path[place + 1 :]) for path in paths}
    if _are_numbered(paths, place):
        return len(paths) >= 1.5 * len(tails)
    if len(paths[0]) == 2:  # oven.temp and pump.temp are two series of one thing
        return len(tails) > 1 and len(paths) >= len(heads) * len(tails)
    return len(paths) >= 0.7 * len(heads) * len(tails)


def _lone_key(paths: list[list[str]], before: int) -> str | None:
    """Where the sample has one key only, it comes before the first part that varies."""
    path = paths[0]
    for place in range(1, before):
        if path[place - 1].lower() in vocabulary.BEFORE_HOSTS:
            return f"[{place}]"
    for place in reversed(range(before)):
        if len(path[place]) > 2 and _are_numbered(paths, place):
            return f"[{place}]"
    return None
