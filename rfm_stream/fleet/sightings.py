"""The labels that a key has had, so that an incident gets those of its own time.

Samples are read ahead of the rows that are judged, by a second or by a week. What is kept here
gives the same labels either way.
"""

from msgspec import Struct

from rfm_stream.fleet.names import Labels

_MOST = 4
_SLACK = 1_000_000  # microseconds by which a row's time may be before its samples'


class Sighting(Struct, array_like=True):
    """Some labels, and the first and last times at which a key had them."""

    labels: Labels
    first: int
    last: int


def note_sighting(sightings: list[Sighting], labels: Labels, first: int, last: int) -> None:
    """They are kept in the order of their first times."""
    for sighting in sightings:
        if sighting.labels == labels:
            sighting.last = max(sighting.last, last)
            return
    if len(sightings) >= _MOST:
        sightings.remove(min(sightings, key=lambda sighting: sighting.last))
    sightings.append(Sighting(labels, first, last))
    sightings.sort(key=lambda sighting: sighting.first)


def labels_at(sightings: list[Sighting], time: float) -> dict[str, str]:
    """Those of all sightings that span the time, or else those of the last one before it.

    >>> seen = [Sighting((("version", "1"),), 0, 10**9)]
    >>> note_sighting(seen, (("version", "2"),), 2 * 10**9, 10**10)
    >>> [labels_at(seen, time)["version"] for time in (5, 15 * 10**8, 2 * 10**9, 10**12)]
    ['1', '1', '2', '2']
    """
    begun = [each for each in sightings if each.first <= time + _SLACK] or sightings[:1]
    spanning = [each for each in begun if each.last >= time - _SLACK]
    chosen = spanning or sorted(begun, key=lambda sighting: sighting.last)[-1:]
    return {name: text for sighting in chosen for name, text in sighting.labels}
