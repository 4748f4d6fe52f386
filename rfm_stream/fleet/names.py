"""What the names of keys and columns say of a fleet. Light to import."""

import re
from collections.abc import Collection

Labels = tuple[tuple[str, str], ...]  # names and their texts
_OF_A_GROUP = "/(group)"
SITUATIONS = _OF_A_GROUP  # stands where a situation needs a key, as the group of the whole job

# Kubernetes leaves vowels out of what it generates, so that no word comes of it.
_NO_WORD = r"(?:[b-df-hj-np-tv-xz0-9]{%(length)s}|(?=[a-z]*\d)[a-z0-9]{%(length)s})"
_GENERATED_END = re.compile(
    "-(?:"
    + _NO_WORD % {"length": "4,10"} + "-[a-z0-9]{5}"  # a deployment's pod
    + r"|[a-f]{4,10}-(?=[a-z]*\d)[a-z0-9]{5}"  # whose hash happens to have no digit
    + r"|(?=\d*[a-z])[b-df-hj-np-tv-xz2-9]{5}"  # a daemon set's
    + r"|(?=\d*[a-f])(?=[a-f]*\d)[0-9a-f]{8,}"  # a container or a cloud's instance
    + ")$"
)  # fmt: skip
_NUMBERED_END = re.compile(r"-(?=\w{6,}$)[a-z0-9]*\d[a-z][a-z0-9]*$|[-_/# ]*\d+$|[-_ ][A-Za-z]$")
_DOMAIN_OR_PORT = re.compile(r"(?:\.[A-Za-z][\w-]*)*(?::\d+)?$")
_DISK_END = re.compile(r"(?<=\bsd|\bvd)[a-z]{1,2}$|(?<=\bnvme)\d+n\d+$")
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_MEMORY = {"mem", "memory", "heap", "rss", "cache"}
_MISHAP = re.compile(
    r"(?<![A-Za-z])(?i:err|fail|drop|restart|timeout|exception)|Err|Fail|5xx|=5\d\d\b"
)
_UNUSED = {"free", "avail", "available"}
_LETTER = re.compile(r"[^\W\d_]")
_LONGEST = 300  # characters of a name that has a stem


def stem_of(key: str) -> str:
    """A key without the end that tells it from its like. Empty if it has no such end.

    >>> [stem_of(key) for key in ("cart-7d9f8c6b5-x2k4p", "web-12.example.org:9100", "h1/disk3")]
    ['cart', 'web.example.org:9100', 'h1/disk']
    >>> [stem_of(key) for key in ("frontend", "order-service", "10.0.3.7:9100", "17")]
    ['', '', '', '']
    """
    if len(key) > _LONGEST:
        return ""
    name, domain = _split_domain(key)
    end = _GENERATED_END.search(name) or _DISK_END.search(name) or _NUMBERED_END.search(name)
    if end is None or not _LETTER.search(name, 0, end.start()):
        return ""
    return name[: end.start()] + domain


def is_generated(key: str) -> bool:
    """Whether a machine made the name up, so that it will not come back once it has gone.

    >>> is_generated("cart-7d9f-x2k4p"), is_generated("db-2"), is_generated("eu-order-redis")
    (True, False, False)
    """
    return len(key) <= _LONGEST and bool(_GENERATED_END.search(_split_domain(key)[0]))


def _split_domain(key: str) -> tuple[str, str]:
    domain = _DOMAIN_OR_PORT.search(key)
    assert domain is not None  # it may be empty
    return key[: domain.start()], domain.group()


def shared_name(column: str, labels: Collection[tuple[str, str]]) -> str:
    """A column without its key's own labels, which is how the key's peers know it.

    >>> shared_name("errors{code=500,zone=b}", [("zone", "b")])
    'errors{code=500}'
    """
    name, brace, rest = column.partition("{")
    if not brace:
        return column
    listed = f",{rest.removesuffix('}')},"
    for label, text in labels:
        for spelling in (label, label.rpartition(".")[2]):
            listed = listed.replace(f",{spelling}={text},", ",")
    return f"{name}{{{listed[1:-1]}}}" if listed != "," else name


def counts_mishaps(column: str) -> bool:
    """Whether its name is that of errors or the like.

    >>> [counts_mishaps(name) for name in ("httpErrors", "requests{code=503}", "interrupts")]
    [True, True, False]
    """
    return bool(_MISHAP.search(column))


def fills_with_age(column: str) -> bool:
    """Whether it is the memory in use, which a new process may take hours to fill.

    >>> [fills_with_age(name) for name in ("MemoryUsage(Mi)", "members", "mem.free")]
    [True, False, False]
    """
    words = {word.lower() for word in _WORD.findall(column.partition("{")[0])}
    return bool(words & _MEMORY) and not words & _UNUSED


def key_of_group(group: str) -> str:
    """The name under which a group as a whole is watched."""
    return group + _OF_A_GROUP


def group_of_key(key: str) -> str:
    """Undo `key_of_group`."""
    return key.removesuffix(_OF_A_GROUP)


def is_key_of_group(key: str) -> bool:
    return key.endswith(_OF_A_GROUP)
