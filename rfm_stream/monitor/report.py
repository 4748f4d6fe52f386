"""`--report`: the views of the live page, with their data, in one HTML file.

The file loads nothing, and its policy forbids it to. The data is JSON in which no `<` stands, so no
name can end its element. Plots are written one at a time, compressed, within a budget.
"""

import base64
import gzip
import hashlib
import logging
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Any
from urllib.parse import quote

from rfm_stream.engine.status import Status
from rfm_stream.errors import RfmError, SettingsError
from rfm_stream.formats.output.encoding import encode
from rfm_stream.monitor import watch_view
from rfm_stream.monitor.recorder import Recorder
from rfm_stream.monitor.view import about
from rfm_stream.settings import Settings

log = logging.getLogger(__name__)

KEY_POINTS = 600_000  # in the plots of whole keys, over all their columns
_LEAST_POINTS = 150  # in one such plot
_MOST_POINTS = 2000
_MOST_COLUMNS = 60
# Each after those that it imports. Their top-level names must differ, as they become one module.
_MODULES = "text", "charts", "timeline", "detail", "incidents", "report"
_IMPORT = re.compile(r'^import [^;]* from "\./\w+\.js";$', re.MULTILINE)


@contextmanager
def reporting(path: str, settings: Settings, status: Status) -> Iterator[None]:
    """Watch the engine, and write the report if the block ends without an error."""
    target = Path(path)
    _check(target, settings)
    recorder = Recorder(settings.min_score, rank=lambda incident: incident.peak)
    status.observe(recorder)
    yield

    draft = target.with_name(f".{target.name}.{os.getpid()}")
    try:
        with draft.open("wb") as file:
            file.writelines(_page(recorder, settings, status))
        draft.replace(target)
    except OSError as error:
        raise RfmError(f"cannot write the report {path}: {error.strerror}") from error
    finally:
        draft.unlink(missing_ok=True)
    log.info("the report is in %s", path)


def _check(target: Path, settings: Settings) -> None:
    """Refuse a report that could not be written, before the work, which may be long."""
    if target.suffix.lower() not in (".html", ".htm") or target.is_dir():
        raise SettingsError(f"--report names an HTML file, such as report.html, not {target}")
    if not (target.parent.is_dir() and os.access(target.parent, os.W_OK)):
        raise SettingsError(f"--report: {target.parent} is no folder that can be written to")
    outputs = settings.to, settings.incidents, settings.situations, settings.dead_letters
    others = settings.source, settings.state, *outputs
    if any(other and Path(other).resolve() == target.resolve() for other in others):
        raise SettingsError(f"--report would overwrite {target}, which this run uses: name another")


def _page(recorder: Recorder, settings: Settings, status: Status) -> Iterator[bytes]:
    """Yield the file in parts: the HTML, and in its midst the data as one JSON object."""
    head, tail = _template()
    timeline = watch_view.timeline(recorder)
    facts = about(settings, status) | {"made": time.time(), "stoppedEarly": status.stopping}
    incident_ids = [incident["id"] for incident in timeline["incidents"]]

    yield head + b'{"overview":' + _json(facts | timeline) + b',"incidents":{'
    yield from _members((name, watch_view.incident_detail(recorder, name)) for name in incident_ids)
    yield b'},"keys":{'
    yield from _members(_key_details(recorder, timeline))
    yield b"}}" + tail


def _template() -> tuple[bytes, bytes]:
    """Return the HTML before and after the data, with every script and style inside it."""
    modules = "\n".join(_IMPORT.sub("", _asset(f"{name}.js")) for name in _MODULES)
    plotter = f"/*\n{_asset('uPlot.LICENSE.txt')}*/\n{_asset('uPlot.iife.min.js')}"
    style = "\n".join(map(_asset, ("uPlot.min.css", "page.css", "watch.css")))
    scripts = f"{_digest(plotter)} {_digest(modules)}"
    parts = {
        "policy": f"default-src 'none'; img-src data:; style-src {_digest(style)}; "
        f"script-src {scripts}",
        "icon": f"data:image/svg+xml,{quote(_asset('icon.svg'))}",
        "style": style,
        "plotter": plotter,
        "modules": modules,
        "views": _asset("views.html"),
    }

    def fill(html: str) -> bytes:
        return re.sub(r"\{\{(\w+)\}\}", lambda placeholder: parts[placeholder[1]], html).encode()

    head, tail = _asset("report.html").split("{{data}}")
    return fill(head), fill(tail)


def _key_details(recorder: Recorder, timeline: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield each key's plots. If not all fit the budget, those of the highest scores do."""
    worst_score = {line["key"]: 0.0 for line in timeline["keys"]}
    for incident in timeline["incidents"]:
        key = incident["key"]
        if key in worst_score:
            worst_score[key] = max(worst_score[key], incident["score"])

    plot_counts = {
        key: min(len(recorder.keys[key].readings.columns), _MOST_COLUMNS) for key in worst_score
    }
    fair_share = KEY_POINTS // max(sum(plot_counts.values()), 1)
    points_a_plot = min(max(fair_share, _LEAST_POINTS), _MOST_POINTS)

    points_left = KEY_POINTS
    for key in sorted(worst_score, key=lambda key: -worst_score[key]):
        points = points_a_plot if points_left > 0 else 0
        detail = watch_view.key_detail(recorder, key, points=points, most_columns=_MOST_COLUMNS)
        if detail is not None:
            points_left -= plot_counts[key] * sum(len(group["time"]) for group in detail["groups"])
        yield key, detail


def _members(details: Iterator[tuple[str, Any]]) -> Iterator[bytes]:
    """Yield the members of a JSON object, each value packed with gzip and in base64."""
    separator = b""
    for name, detail in details:
        packed = base64.b64encode(gzip.compress(_json(detail), 6, mtime=0))
        yield b'%s\n%s:"%s"' % (separator, _json(name), packed)
        separator = b","


def _json(document: Any) -> bytes:
    return encode([document], "json").data.removesuffix(b"\n").replace(b"<", b"\\u003c")


def _asset(name: str) -> str:
    return files(__package__).joinpath("page", name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    """Return the hash by which the page's policy allows this script or style."""
    digest = hashlib.sha256(text.encode()).digest()
    return f"'sha256-{base64.b64encode(digest).decode()}'"
