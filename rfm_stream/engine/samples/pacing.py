"""How much a checkpoint of samples takes on, how it shares that out, and how soon the next comes.

A checkpoint costs each key the same however few samples it has, so fewer of them are cheaper.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

from rfm_stream.engine.samples.keys.batch import KeyBatch, KeyWork

FULL_SAMPLES = 3 * 2**20  # once so many wait, reading pauses for a checkpoint
_SECONDS_A_KEY = 0.005  # ten times what a key costs a checkpoint
_LONGEST_REST = 2.0  # seconds
_SHARES_A_WORKER = 4


def share_count(workers: int, *, judged_together: bool) -> int:
    """How many shares the pool gets of a checkpoint's keys.

    The detector takes about as long for every key, so each worker needs only one.
    """
    return workers if judged_together else _SHARES_A_WORKER * workers


def deal(batches: Sequence[KeyBatch], count: int) -> list[list[KeyBatch]]:
    """Deal the keys like cards into at most `count` shares, each with a batch a partition.

    A group in which a key begins or ends stays together, since one member takes from another.
    """
    shares: list[list[KeyBatch]] = [[] for _ in range(count)]
    turns = itertools.cycle(range(count))
    for batch in batches:
        share_of = {group.own.group: next(turns) for group in batch.groups if group.own.turns}
        hands: list[list[KeyWork]] = [[] for _ in range(count)]
        for work in batch.works:
            hands[share_of[work.group] if work.group in share_of else next(turns)].append(work)
        for share, hand in zip(shares, hands, strict=True):
            if hand:
                share.append(replace(batch, works=hand))
    return [share for share in shares if share]


def least_spacing(batches: Sequence[KeyBatch], spent: float) -> float:
    """The seconds from the start of this checkpoint, which took `spent`, to that of the next."""
    keys = sum(len(batch.works) for batch in batches)
    return spent + min(_SECONDS_A_KEY * keys, _LONGEST_REST)
