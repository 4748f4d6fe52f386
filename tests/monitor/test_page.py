"""The live page of `run`, in Chromium."""

import re

import numpy as np
import pytest

from rfm_stream import Clusters, Curves, Location, Scatter
from tests.monitor.browser import expect
from tests.monitor.support import AWKWARD, fused, monitoring, normal_rows


def marks(page, selector):
    """Where the dots are, in pixels."""
    paths = [each.get_attribute("d") for each in page.locator(selector).all()]
    return np.array(re.findall(r"M([\d.]+),([\d.]+)", "".join(paths)), float)


def test_the_ellipse_holds_the_ordinary_rows_and_not_the_outliers(page, monitor):
    rows = normal_rows(2, 1000) @ [[1, 90], [0, 30]]
    rows[::10] += [3, -270]
    monitor.show("a", fused(rows=rows), rows)
    page.goto(monitor.url)
    expect(page.locator("#shape .legend")).to_contain_text(re.compile(r"outliers: 10\d of 1,000"))
    inside = "(path, points) => points.map(([x, y]) => path.isPointInFill(new DOMPoint(x, y)))"
    page.check("#pause")
    for selector, share in ((".dots.c0", 1), (".dots.bad", 0)):
        held = page.locator("#shape .region").evaluate(inside, marks(page, selector).tolist())
        assert np.mean(held) == pytest.approx(share, abs=0.02)


@pytest.mark.parametrize(
    ("task", "width", "drawn"),
    [
        (Location(), 80, {".region": 1, ".centre": 1, "tbody tr": 50}),
        (Scatter(), 1, {".region": 1, "#history-y:visible": 0}),
        (Clusters(3), 2, {".region": 3, ".centre": 3, "#history-x .line": 3}),
        (Clusters(2), 30, {"#shape .centre": 2, "#shape .faint": 60, "#components:visible": 0}),
        (Curves(), 20, {"#shape .centre": 1, "#shape .area": 1, "#components .line": 3}),
        (Curves(curve_length=400), 400, {"#shape .centre": 1, "#components .line": 3}),
    ],
    ids=["location", "one column", "clusters", "clustered curves", "curves", "long curves"],
)
def test_each_task_is_drawn(page, monitor, task, width, drawn):
    rows = normal_rows(width, 200)
    folded = getattr(task, "curve_length", None)
    monitor.show("a", fused(task, rows.reshape(-1, 1) if folded else rows), rows)
    page.goto(monitor.url)
    expect(page.locator("#stream")).to_be_visible()
    for selector, count in drawn.items():
        expect(page.locator(selector)).to_have_count(count)


@pytest.mark.parametrize("task", [Scatter(), Curves(), Clusters(2)], ids=lambda task: task.name)
def test_awkward_numbers_are_drawn(page, monitor, task):
    plain = normal_rows(2, 200)
    huge = np.vstack([plain, [[1e308, -1e308], [-1e308, 1e308]]])
    cases = {"zero": 0 * plain, "offset": plain + 1e9, "scales": plain * [1e-9, 1e9], "huge": huge}
    for key, rows in cases.items():
        monitor.show(key, fused(task, rows) | {"notes": [key]}, rows)
    page.goto(monitor.url)
    for key in cases:
        page.select_option("#key", key)
        expect(page.locator("#notes")).to_have_text(key)
        for fit in (True, False):
            page.set_checked("#all", fit)
            assert not re.search(r"NaN|undefined|Infinity|∞", page.content())
            assert page.locator("#shape .grid").count() >= 3


def test_names_stay_text_and_can_be_chosen(page, monitor):
    rows = normal_rows(len(AWKWARD))
    verdicts = {"shift": {"since": 2, "columns": AWKWARD}, "notes": AWKWARD}
    for number, key in enumerate(AWKWARD):
        monitor.show(key, fused(rows=rows, columns=AWKWARD) | verdicts | {"used": number}, rows)
    page.goto(monitor.url)
    for number, name in enumerate(AWKWARD):
        page.select_option("#key", value=name)
        expect(page.locator("#progress")).to_contain_text(f"{number} of 6")
        page.select_option("#y", value=name)
        expect(page.locator("#history-y .name")).to_have_text(name)
    page.reload()
    expect(page.locator("#y")).to_have_value(AWKWARD[-1])
    expect(page.locator("#verdict")).to_contain_text(f"Shift in {AWKWARD[0]}")
    page.get_by_role("link", name=AWKWARD[0]).click()
    expect(page.locator("#key")).to_have_value(AWKWARD[0])
    assert (page.locator("img").count(), page.title()) == (1, "rfm-stream")


def test_a_shifted_column_is_shown_unasked(page, monitor):
    monitor.show("a", fused() | {"shift": {"since": 2, "columns": ["x3"]}})
    page.goto(monitor.url)
    expect(page.locator("#verdict")).to_have_text("Shift in x3 since window 2")
    expect(page.locator("#y")).to_have_value("x3")


def test_it_opens_on_columns_that_vary_and_shows_their_readings(page, monitor):
    rows = normal_rows(5)
    rows[:, 0], rows[:, 1], rows[:, 3] = 7, np.arange(len(rows)), rows[:, 3] > 0
    monitor.show("a", fused(Location(), rows), rows)
    page.goto(monitor.url)
    expect(page.locator("#readings figcaption b")).to_have_text(["x3", "x5"])
    page.locator("#readings .u-over").first.hover()
    expect(page.locator("#readings figcaption span").first).to_contain_text("rows ago: ")


def test_a_key_is_found_among_thousands(page, monitor):
    fields = fused()
    for number in range(5000):
        monitor.show(f"pump-{number}", fields | {"sequence": number})
    page.goto(monitor.url)
    page.fill("#find", "MP-4999")
    page.select_option("#key", "pump-4999")
    expect(page.locator("#progress")).to_contain_text("Window 4,999")
    expect(page.locator("#shape .remark")).to_contain_text("no row of this key")
    monitor.cache.forget("pump-4999")
    expect(page.locator("#empty")).to_contain_text("no result for the key “pump-4999”")


def test_it_follows_the_daemon_from_before_the_first_result(page, monitor):
    status = monitor.status
    status.phase = "restoring"
    page.goto(monitor.url)
    expect(page.locator("#trouble")).to_have_text("Not ready: restoring")
    expect(page.locator("#empty")).to_contain_text("No result yet")
    status.phase, status.lag, status.totals.records = "running", {("t", 0): 1234}, 5000
    status.totals.rejected["null"] = 7
    monitor.show("a", fused(), outlying=2)
    expect(page.locator("#state")).to_have_text("Live")
    expect(page.locator("#lag b")).to_have_text("1,234")
    expect(page.locator("#rate i")).to_contain_text("peak")
    expect(page.locator("#reasons")).to_have_text("Rejected: 7 null")
    expect(page.locator("#history-x .mark")).to_have_count(1)


def test_it_says_when_it_has_lost_the_daemon_and_finds_it_again(page):
    with monitoring() as first:
        first.show("", fused())
        page.goto(first.url)
        expect(page.locator("#state")).to_have_text("Live")
    expect(page.locator("#trouble")).to_contain_text("The daemon does not answer")
    assert page.title().startswith("Lost")
    with monitoring(str(first.address[1])):
        expect(page.locator("#state")).to_have_text("Live")
        expect(page.locator("#trouble")).to_be_hidden()


def test_the_demo_serves_it(page, daemons):
    demo = daemons.start("demo", "--task", "scatter", "--seconds", 3, http=True)
    demo.wait_for(lambda: demo.metric("rfm_windows_total") >= 80, 300)
    page.goto(f"http://127.0.0.1:{demo.port}/")
    expect(page.locator("#shape .dots").first).to_be_attached()
    expect(page.locator("#history-x .mark")).to_have_count(1)
    demo.stop()


def test_changes_are_listed_and_the_latest_is_not_called_ordinary(page, monitor):
    change = {"window": 2, "found_at": 9, "what": "location", "columns": [AWKWARD[0]]}
    monitor.show("a", fused() | {"changes": [change]})
    page.goto(monitor.url)
    text = f"The location changed in {AWKWARD[0]} after 2 windows"
    expect(page.locator("#verdict")).to_have_text(text)
    expect(page.locator("#changes li")).to_have_text([f"{text}, found 8 windows later"])


def test_elliptical_clusters_have_their_own_outlines_and_names(page, monitor):
    rows = normal_rows(2, 1000)
    rows[::2] = rows[::2] * [6, 1] + [0, 20]
    task = Clusters(shape="elliptical", centres={"idle": [0, 0], "<b>full": [0, 20]})
    monitor.show("a", fused(task, rows), rows)
    page.goto(monitor.url)
    expect(page.locator("thead th")).to_have_text(["Column", "Cluster idle", "Cluster <b>full"])
    page.check("#pause")
    idle, full = (each.bounding_box() for each in page.locator("#shape .region").all())
    assert full["width"] > 3 * idle["width"]
