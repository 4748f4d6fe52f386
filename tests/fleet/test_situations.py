"""Which incidents make a situation, and that nothing but event time decides it."""

import math
import random

import msgspec
import pytest

from rfm_stream.engine.samples.situations import _Owner
from rfm_stream.engine.state.stored import Dispatch
from rfm_stream.fleet.joining import Joiner
from rfm_stream.fleet.reports import Enrolment, Report

MINUTE = 60_000_000


def report(key, minute, column="latency", weight=5.0, closed=None, **labels):
    group, _, number = key.partition("-")
    time = minute if closed is None else closed + 24
    return Report(
        *(time * MINUTE, f"{key}/{minute}", MINUTE, minute * MINUTE),
        *(None if closed is None else closed * MINUTE, weight, weight),
        *(key, group if number else None, False, labels, [column], True),
    )


def roster(count):
    labels = ({"zone": "abc"[n % 3], "node": f"n{n % 20}"} for n in range(count))
    return [Enrolment(0, 1, each) for each in labels]


def joined(*reports, keys=120):
    return Joiner([*roster(keys), *reports]).advance(math.inf)


def openings(*reports, keys=120):
    return [each["keys"] for each in joined(*reports, keys=keys) if each["state"] == "open"]


@pytest.mark.parametrize(
    ("other", "pages"),
    [
        (report("cart-2", 105, "memory"), 1),
        (report("login-1", 105), 1),
        (report("login-1", 105, "memory", node="n1"), 1),
        (report("login-1", 105, "memory", zone="a"), 2),  # as a third of the healthy keys are
        (report("login-1", 100, "memory"), 2),
        (report("cart-2", 300), 2),
    ],
)
def test_what_belongs_together(other, pages):
    assert len(openings(report("cart-1", 100, node="n1", zone="a"), other)) == pages


def test_a_wide_situation_takes_more_of_the_same_trouble_later():
    outage = [report(f"cart-{n}", 100) for n in range(4)]
    assert len(openings(*outage, report("cart-9", 160))) == 1
    assert len(openings(*outage, report("cart-9", 160, "memory"))) == 2


@pytest.mark.parametrize(("keys", "is_page"), [(1, True), (10, True), (100, False), (1000, False)])
def test_the_more_keys_the_more_evidence(keys, is_page):
    assert bool(openings(report("cart-1", 100, weight=2), keys=keys)) == is_page


def test_weak_incidents_add_up_and_the_first_gives_the_id():
    (opening,) = joined(*(report(f"cart-{n}", 100 + n, weight=1.4) for n in range(3)))
    assert (opening["id"], opening["first"], len(opening["incidents"])) == (
        "cart-0/100",
        "cart-0",
        3,
    )


def test_it_closes_with_its_last_incident_and_leaves_nothing():
    joiner = Joiner(
        [report(f"cart-{n}", 100, closed=end) for n in (1, 2) for end in (None, 110 * n)]
    )
    opening, closing = joiner.advance(math.inf)
    assert (opening["closed"], closing["closed"]) == (None, "1970-01-01T03:40:00Z")
    assert joiner == Joiner()


@pytest.mark.parametrize("seed", range(10))
def test_neither_the_order_of_arrival_nor_a_restart_matters(seed):
    chance = random.Random(seed)
    reports = []
    for number in range(40):
        key, opened = f"{chance.choice('abcd')}-{number}", chance.randrange(1, 500)
        column, weight = chance.choice("xyz"), chance.uniform(1, 3)
        for closed in (None, opened + chance.randrange(60)):
            reports.append(report(key, opened, column, weight, closed))
    wanted = joined(*reports)

    joiner = Joiner(roster(120))
    found = []
    for until in [*sorted(chance.sample(range(600 * MINUTE), 30)), math.inf]:
        chance.shuffle(reports)
        early = [each for each in reports if each.time < until or chance.random() < 0.1]
        reports = [each for each in reports if each not in early]
        joiner.waiting += early
        found += joiner.advance(until)
        keys = joiner.roster
        joiner = msgspec.msgpack.decode(msgspec.msgpack.encode(joiner), type=Joiner)
        joiner.roster = keys
    assert found == wanted != []


def test_a_horizon_does_not_overtake_reports_that_are_still_in_the_relay():
    owner = _Owner({}, None, 2)
    owner.accept(Dispatch(0, 1, math.inf, [report("cart-2", 101)]))
    owner.accept(Dispatch(1, 1, math.inf, []))
    assert owner.advance(listened=0) == []
    owner.accept(Dispatch(1, 1, 50.0, [report("cart-1", 100)]))
    owner.accept(Dispatch(1, 1, math.inf, []))
    assert owner.advance(listened=0)[0]["id"] == "cart-1/100"


def test_a_partition_that_says_nothing_is_waited_for_a_minute():
    owner = _Owner({}, None, 2)
    owner.accept(Dispatch(0, 1, math.inf, [report("cart-2", 101)]))
    assert [len(owner.advance(listened)) for listened in (10, 69, 71)] == [0, 0, 1]


def test_an_incident_that_closes_before_it_grew_closes_its_situation():
    """Its key's clock was set back in between."""
    grown = msgspec.structs.replace(report("cart-1", 100), time=500 * MINUTE, weight=9.0)
    messages = joined(report("cart-1", 100), grown, report("cart-1", 100, closed=110))
    assert [each["state"] for each in messages] == ["open", "closed"]


def test_two_wide_faults_that_share_nodes_by_chance_stay_apart():
    slow = [report(f"cart-{n}", 100, node=f"n{n}") for n in range(9)]
    busy = [report(f"feed-{n}", 101, "cpu", node=f"n{n}") for n in range(9)]
    assert [len(keys) for keys in openings(*slow, *busy)] == [9, 9]
