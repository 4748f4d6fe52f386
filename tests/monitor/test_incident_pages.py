"""The report and the live page of `watch`, in Chromium. What they share is tested on both."""

import re
from contextlib import contextmanager

import numpy as np
import pytest

from rfm_stream.detection.incidents import incident_message
from rfm_stream.engine.status import Deliveries, Loss, Status
from rfm_stream.errors import SettingsError
from rfm_stream.monitor import report
from rfm_stream.monitor.report import reporting
from rfm_stream.settings import Settings
from tests.fleet.support import fleet, lines_of, write_lines
from tests.monitor.browser import expect
from tests.monitor.support import AWKWARD, SERIES, START, monitoring, spiked, watched
from tests.support.cli import rfm

NAMES = [*AWKWARD, "</script><!--<script>", "{{data}}", "__proto__"]


@pytest.fixture(params=["report", "live"])
def showing(request, page, tmp_path):
    """Gives an observer, and opens the page at the end of the block."""

    @contextmanager
    def of_report():
        status, path = Status(), tmp_path / "report.html"
        with reporting(str(path), Settings(task=SERIES), status):
            yield status.observer
        page.goto(path.as_uri())

    with monitoring(task=SERIES) as monitor:

        @contextmanager
        def of_daemon():
            yield monitor.status.observer
            page.goto(monitor.url)

        yield of_report if request.param == "report" else of_daemon


def read_at(page, share, chart=0):
    """What a chart's caption says with the cursor this far along."""
    area = page.locator("#plots .u-over").nth(chart)
    area.hover(position={"x": share * area.bounding_box()["width"], "y": 20})
    caption = page.locator("#plots figcaption span").nth(chart)
    expect(caption).to_contain_text("2026")
    return caption.text_content()


def drag(page, selector, start, end):
    page.locator(selector).first.scroll_into_view_if_needed()
    box = page.locator(selector).first.bounding_box()
    page.mouse.move(box["x"] + start * box["width"], box["y"] + 10)
    page.mouse.down()
    page.mouse.move(box["x"] + end * box["width"], box["y"] + 10, steps=3)
    page.mouse.up()


def test_from_the_timeline_to_the_reading_that_raised_an_incident(page, showing):
    with showing() as observer:
        watched(observer, "calm", spiked(2000, at=()))
        opening, _ = watched(observer, "early", spiked(2000, at=(1000,), height=12))
        watched(observer, "late", spiked(2000, at=(1500,), height=500))
    expect(page.locator(".lane > a")).to_have_text(["late", "early", "calm"])
    track, bar = (page.locator(each).first.bounding_box() for each in (".track", ".track a"))
    assert (bar["x"] - track["x"]) / track["width"] == pytest.approx(0.75, abs=0.005)
    page.locator(".track a").nth(1).click()
    expect(page.locator("#detail h2")).to_contain_text("early: x2")
    opened = opening["opened"][11:16]
    assert "06:54" <= opened <= "06:58"  # the spike
    expect(page.locator("#facts")).to_contain_text(f"Opened 22 Sept 2026, {opened} UTC")
    drag(page, "#plots .u-over", 0.6, 0.8)
    expect(page.locator("#detail .legend")).to_contain_text("double-click")
    readings = [re.search(r": (\S+), expected", read_at(page, at / 20))[1] for at in range(1, 20)]
    assert 10 < max(map(float, readings)) < 15

    page.get_by_role("button", name=re.compile(r"^10 ")).click()
    expect(page.locator(".entry div b")).to_have_text(["late"])
    page.get_by_role("button", name=re.compile(r"^1 ")).click()
    expect(page.locator(".entry div b")).to_have_count(2)  # the click draws the chart anew
    drag(page, "#load .u-over", 0.4, 0.6)
    expect(page.locator(".entry div b")).to_have_text(["early"])
    page.click("#whole")
    expect(page.locator("#list h2")).to_have_text("Incidents: 2")


def test_names_stay_text(page, showing):
    with showing() as observer:
        for name in NAMES:
            watched(observer, name, spiked(), columns=["a", name, "b"])
    for name in NAMES:
        page.locator(".lane > a").and_(page.get_by_title(name, exact=True)).click()
        expect(page.locator("#detail h2")).to_have_text(name)
        expect(page.locator("#plots b")).to_have_text([name, "a", "b", "Score"])
    page.locator(".entry").last.click()
    page.reload()
    expect(page.locator("#facts")).to_contain_text("Opened")
    assert page.locator("img").count() == 1 and "rfm-stream" in page.title()


def test_awkward_numbers_a_silence_and_a_key_that_is_learning(page, showing):
    values = spiked(width=6) * [0, 1, 1e-12, 1, 1, 1e305] + [0, 0, 0, 1e12, np.nan, 0]
    with showing() as observer:
        watched(observer, "odd", values)
        watched(observer, "young", spiked(1, at=()))
        since = (START + 60 * 1310) * 10**6
        observer.incident(incident_message(None, "odd", "silence", since, None, 1, []))
    page.locator(".entry", has_text="fell silent").click()
    expect(page.locator("#detail h2")).to_have_text("odd: fell silent")
    expect(page.locator("#plots figure")).to_have_count(7)
    assert sum("missing" in read_at(page, 0.5, chart) for chart in range(6)) == 1
    page.get_by_title("young").click()
    expect(page.locator("#verdict")).to_have_text("Still learning")


def test_500_keys_on_a_narrow_screen(page, showing, monkeypatch):
    monkeypatch.setattr(report, "KEY_POINTS", 5000)
    page.set_viewport_size({"width": 360, "height": 700})
    with showing() as observer:
        for number in range(499):
            watched(observer, f"host-{number}", spiked(20, at=()))
        watched(observer, "z" * 200, spiked(width=20))
    expect(page.locator(".lane")).to_have_count(500)
    expect(page.locator("#plots b").first).to_have_text("x2")
    page.click("#to-key")
    page.fill("#column", "X20")
    expect(page.locator("#plots b")).to_have_text(["x20", "Score"])
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.fill("#find", "T-498")
    expect(page.locator(".lane > a")).to_have_text(["host-498"])


def test_the_live_page_follows_an_incident_and_a_receiver(page):
    with monitoring(task=SERIES) as monitor:
        monitor.status.notes = ["no tick has closed"]
        page.goto(monitor.url)
        expect(page.locator("#empty")).to_have_text("No rows yet: no tick has closed.")
        monitor.status.deliveries = {"webhook a": Deliveries(0, 3, 1, "Connection refused")}
        (opening,) = watched(monitor.status.observer, "", spiked(1005))
        expect(page.locator("#verdict")).to_have_text("Open")
        expect(page.locator("#undelivered")).to_contain_text("1 incident: Connection refused")
        assert page.title() == "(1) rfm-stream"
        assert monitor.json("/incidents") == monitor.json("/incidents?key=") == [opening]
        assert monitor.json("/incidents?kind=silence") == []
        assert monitor.get("/incidents?state=firing") == (400, "state is open or closed\n")


def test_a_report_of_nothing_says_so(page, tmp_path):
    with reporting(str(tmp_path / "r.html"), Settings(source="kafka://me:pw@h/t"), Status()):
        pass
    page.goto((tmp_path / "r.html").as_uri())
    expect(page.locator("#empty")).to_contain_text("no new rows")
    expect(page.locator("#about")).to_contain_text("kafka://h/t")


@pytest.mark.parametrize("name", ["data.csv", "no/folder.html", "source.html"])
def test_a_path_that_cannot_work_is_refused_at_once(tmp_path, name):
    settings = Settings(source=str(tmp_path / "source.html"))
    with pytest.raises(SettingsError, match="--report"):
        reporting(str(tmp_path / name), settings, Status()).__enter__()


def test_a_run_that_fails_leaves_the_old_report(tmp_path):
    (path := tmp_path / "r.html").write_text("old")
    with pytest.raises(ZeroDivisionError), reporting(str(path), Settings(), Status()):
        raise ZeroDivisionError
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_a_key_that_loses_its_samples_shows_in_the_page_and_the_metrics(page):
    with monitoring(task=SERIES) as monitor:
        monitor.status.losses = {"<b>kiln</b>": Loss(0.9, "late", "its tick has closed")}
        page.goto(monitor.url)
        expect(page.locator("#losses")).to_contain_text("<b>kiln</b>: its tick has closed")
        metrics = monitor.get("/metrics")[1]
        assert 'rfm_key_lost_ratio{key="<b>kiln</b>",reason="late"} 0.9' in metrics
        monitor.status.losses = {}
        expect(page.locator("#losses")).to_be_hidden()


def test_a_report_shows_a_situation_and_a_key_among_its_peers(page, tmp_path):
    zone = "<img src=x onerror=alert(1)>"
    lines = lines_of(fleet("zone", days=0.5))
    lines = [line.replace('"zone": "b"', f'"zone": "{zone}"') for line in lines]
    report = tmp_path / "report.html"
    rfm("watch", write_lines(tmp_path / "pods.jsonl", lines), "--report", report)
    page.goto(report.as_uri())

    situation = page.locator("#situations .entry")
    expect(situation).to_contain_text(f"all with zone {zone}")
    expect(page.locator(".lane")).to_have_count(36 + 4)
    incidents = page.locator("#list h2").text_content().removeprefix("Incidents: ")
    expect(page.locator(".score-bar.chosen span").last).to_have_text(incidents)
    situation.click()
    expect(page.locator(".lane")).not_to_have_count(36 + 4)
    page.locator("#entries .entry", has_not_text="(group)").first.click()
    expect(page.locator("#facts")).to_contain_text(f"zone {zone}")
    expect(page.locator("#detail .legend")).to_contain_text("median of its peers")
    assert page.locator("#views img").count() == 0
