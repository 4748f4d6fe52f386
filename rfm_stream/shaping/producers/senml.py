"""SenML (RFC 8428): a base name, time and value hold for the entries that follow them."""

from collections.abc import Iterator

from rfm_stream.blocks import COUNTER
from rfm_stream.shaping.producers.base import Item, KnownProducer
from rfm_stream.shaping.records.unfolding import Row, Unfolder

_FIELDS = {"bn", "bt", "bu", "bv", "bs", "bver", "n", "u", "v", "vs", "vb", "vd", "s", "t", "ut"}
_RELATIVE_BELOW = 2**28  # such a time counts from now, which only the message's timestamp tells


def _is_entry(item: Item) -> bool:
    is_named = isinstance(item.get("n", item.get("bn")), str)
    return is_named and item.keys() <= _FIELDS and not isinstance(item.get("t"), str)


def _entries(items: list[Item], unfolder: Unfolder) -> Iterator[Row]:
    base: Item = {}
    for entry in items:
        base |= {name: entry[name] for name in ("bn", "bt", "bv", "bs") if name in entry}
        time = _sum(base.get("bt"), entry.get("t"))
        is_absolute = time is not None and time >= _RELATIVE_BELOW
        if not is_absolute:
            time = None
        base_name = base.get("bn", "").rstrip(":/.")
        fields = {"t": time, "bn": base_name or None, "n": entry.get("n")}
        if "v" in entry:
            yield Row(fields | {"v": _sum(base.get("bv"), entry["v"])})
        if "s" in entry:
            yield Row(fields | {"sum": _sum(base.get("bs"), entry["s"])}, kind=COUNTER)


def _sum(base: float | None, offset: float | None) -> float | None:
    """Where one of the two is absent, this gives the other as it is, so that it can be traced."""
    if base is None:
        return offset
    if offset is None:
        return base
    return base + offset


SENML = KnownProducer(
    name="senml",
    title="SenML",
    has_shape=_is_entry,
    continues=lambda item: not item.keys() & {"bn", "bt"},
    unfold=_entries,
    time="t",
    names=("n",),
    values=("v", "sum"),
    keys=(("bn",),),
    has_paths=True,
)
