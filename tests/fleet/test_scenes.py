"""Each scene of `simulate fleet` gives the pages that it should."""

import itertools
from datetime import datetime

import numpy as np
import pytest

from tests.fleet.support import fleet, in_order, rows_of, table_of, watched


def minutes_in(model, message):
    return (datetime.fromisoformat(message["opened"]).timestamp() - model.begins) / 60


@pytest.mark.parametrize("scene", ["quiet", "deploy", "evenings", "churn"])
def test_nobody_is_paged(scene):
    model = fleet(scene, **{"pod_count": 120, "days": 0.3} if scene == "churn" else {})
    assert watched(table_of(model)).situations == []


@pytest.mark.parametrize("scene", ["outage", "deploy-outage"])
def test_an_outage_of_three_services_is_one_situation_that_grows_and_closes(scene):
    model = fleet(scene, lead=5 * 3600)
    seen = watched(table_of(model))
    opening, *growing, closing = seen.situations
    assert [each["state"] for each in (opening, *growing[:1], closing)] == [
        "open",
        "grown",
        "closed",
    ]
    assert {each["id"] for each in seen.situations} == {opening["incidents"][0]}
    assert (minutes_in(model, opening), opening["groups"]) == (0, ["cart"])
    assert closing["groups"] == ["cart", "search", "checkout"]
    assert (len(closing["keys"]), closing["columns"][0]) == (27, "latency_ms")
    during = [each["id"] for each in seen.opened if 0 <= minutes_in(model, each) < 60]
    assert sorted(closing["incidents"]) == sorted(during)


def test_a_slow_zone_is_named():
    (page,) = watched(table_of(fleet("zone"))).pages
    assert page["common"] == {"zone": "b"}
    assert page["summary"].startswith("latency_ms is high on ")
    assert page["summary"].endswith(", all with zone b")


def test_a_pod_that_is_bad_from_birth_is_found_in_its_first_minutes():
    model = fleet("bad-pod")
    (page,) = watched(table_of(model)).pages
    assert (len(page["keys"]), page["groups"], page["columns"]) == (1, ["cart"], ["latency_ms"])
    assert minutes_in(model, page) <= 5


def test_a_bad_deploy_is_found_though_every_key_is_new():
    seen = watched(table_of(fleet("bad-deploy")))
    assert len(seen.pages) == 1
    assert seen.situations[-1]["labels"] == {"service": "cart", "version": "v2"}


@pytest.mark.parametrize(
    ("days", "were_any", "minutes"), [(1.5, True, 5), (1.5, False, 5), (0.2, True, 10)]
)
def test_a_few_errors_on_every_pod_are_found_in_the_group_at_once(days, were_any, minutes):
    model = fleet("errors", pod_count=60, days=days)
    table = table_of(model)
    if not were_any:
        table["errors"][
            (table["time"].astype(int) < model.begins) | (table["service"] != "cart")
        ] = 0
    seen = watched(table)
    assert [0 <= minutes_in(model, page) <= minutes for page in seen.pages] == [True]
    (of_group,) = [
        each for each in seen.opened if each.scope == "group" and minutes_in(model, each) >= 0
    ]
    assert (of_group.key, of_group.group, of_group.labels) == (
        "cart/(group)",
        "cart",
        {"service": "cart"},
    )
    assert (of_group.columns[0].name, of_group.columns[0].statistic) == ("errors", "mean")


def test_the_loss_of_half_a_group_pages():
    (page,) = watched(table_of(fleet("half"))).pages
    assert (page["groups"], page["columns"]) == (["cart"], ["members"])


def test_an_unrelated_fault_at_the_same_time_stays_apart():
    model = fleet("outage")
    table = table_of(model)
    leaking = table["pod"][table["service"] == "catalog"][0]
    table["memory_mb"][(table["pod"] == leaking) & (table["time"].astype(int) >= model.begins)] *= 2
    pages = sorted(watched(table).pages, key=lambda page: len(page["keys"]))
    assert [page["groups"] for page in pages] == [["catalog"], ["cart"]]
    assert pages[0]["keys"] == [leaking]


@pytest.mark.parametrize("scene", ["deploy-outage", "bad-deploy", "evenings", "half"])
@pytest.mark.parametrize("grace", [None, "30s"])
def test_it_does_not_matter_how_the_rows_are_split(scene, grace):
    table = table_of(fleet(scene, days=0.8, pod_count=24))
    size = len(table["time"])
    random = np.random.default_rng(0)
    cuts = sorted({*random.integers(size, size=60), *range(size - 3100, size - 2500, 7), 0, size})
    if not grace:  # a new key's first row would be late for a tick that the others have completed
        cuts = sorted({size, *np.searchsorted(table["time"], table["time"][cuts[:-1]])})
    parts = [rows_of(table, slice(*ends)) for ends in itertools.pairwise(cuts)]

    whole = watched(table, grace=grace)
    split = watched(*parts, grace=grace)
    assert in_order(split.incidents) == in_order(whole.incidents)
    assert split.situations == whole.situations
    assert whole.situations or scene == "evenings"


@pytest.mark.parametrize("minutes", [10, 30, 60])
def test_a_heap_that_fills_after_a_deploy_pages_nobody(minutes):
    table = table_of(fleet("deploy", lead=5 * 3600))
    seconds = table["time"].astype(int)
    for pod in set(table["pod"][table["version"] == "v2"]):
        rows = table["pod"] == pod
        table["memory_mb"][rows] *= 1 - 0.6 * np.exp(
            (seconds[rows][0] - seconds[rows]) / 60 / minutes
        )
    assert watched(table).situations == []
