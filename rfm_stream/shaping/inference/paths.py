"""Which part of a path, such as servers.web01.cpu.idle or plant/kiln-a/temp, is the key.

Things of one kind report the same series, so the key is the part after which the paths repeat.
"""

from collections.abc import Sequence

from rfm_stream.shaping.fields import words
from rfm_stream.shaping.fields.lookup import separator_of

_SPARKPLUG = "spBv1.0/"  # then the group, the kind of message, the node and perhaps the device
_BEFORE_HOSTS = {"servers", "hosts", "host", "collectd", "telegraf", "devices", "machines", "nodes"}


def key_in_paths(texts: Sequence[str], ends_in_name: bool) -> str | None:
    """
    >>> key_in_paths(["dc.web.cpu", "dc.web.mem", "dc.db.cpu", "dc.db.mem"], True)
    '[1]'
    """
    if texts[0].startswith(_SPARKPLUG):
        return "[3:]"
    paths = [text.split(separator_of(text)) for text in texts]
    paths = [path for path in paths if len(path) > 1]
    if 2 * len(paths) <= len(texts):
        return None
    if not ends_in_name and all(words.looks_like_id(path[-1]) for path in paths):
        return None
    places = range(min(map(len, paths)) - 1)
    varying = [at for at in places if len({path[at] for path in paths}) > 1]
    numbered = [at for at in places if all(words.looks_like_id(path[at]) for path in paths)]
    shared = [at for at in varying if _repeat_after(paths, at, at in numbered)]
    if shared:
        first = shared[0]
        last = first if first in numbered else next((x for x in shared if x in numbered), first)
        return f"[{last}]" if last == varying[0] else f"[{varying[0]}:{last + 1}]"
    # One key only: it comes before the first part that varies.
    settled = range(varying[0] if varying else len(places))
    after_word = [at for at in settled if at and paths[0][at - 1].lower() in _BEFORE_HOSTS]
    lone = after_word or [at for at in settled if at in numbered and len(paths[0][at]) > 2][-1:]
    return f"[{lone[0]}]" if lone else None


def _repeat_after(paths: list[list[str]], at: int, is_numbered: bool) -> bool:
    heads = {tuple(path[: at + 1]) for path in paths}
    tails = {tuple(path[at + 1 :]) for path in paths}
    if is_numbered:
        return len(paths) >= 1.5 * len(tails)
    is_short = len(paths[0]) == 2  # oven.temp and pump.temp are two series of one thing
    return (
        len(paths) >= (1 if is_short else 0.7) * len(heads) * len(tails) and len(tails) > is_short
    )
