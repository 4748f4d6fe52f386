"""What a program can lean on, as lines of text that are found by looking at the running product.

A release adds its list: `python -m tests.released.surface > tests/released/VERSION-COMMIT.txt`.
Lines that an earlier list has are left out. A list is never changed afterwards.
"""

import inspect
import json
import re
import tempfile
import time
from importlib import import_module
from pathlib import Path

import typer

import rfm_stream
from rfm_stream.cli.main import app
from rfm_stream.cli.options import OPTIONS
from tests.stored import record_version_2
from tests.support.cli import Daemons, json_lines, write_csv
from tests.support.data import rows_of
from tests.support.receivers import Webhook

# The modules that docs/extending.md offers to those who write a connector or a task.
OFFERED = ("blocks", "engine.protocols", "formats.options", "formats.messages", "tasks.base")
ROUTES = ("/", "/metrics", "/healthz", "/readyz", "/results", "/results/a", "/results?key=a")
WATCH_ROUTES = (
    *("/", "/metrics", "/healthz", "/readyz", "/results", "/results/kiln-0", "/results?key=kiln-0"),
    *("/incidents", "/incidents?state=open", "/incidents?state=closed", "/incidents?state=other"),
    *("/incidents?kind=deviation", "/incidents?kind=silence", "/incidents?key=kiln-0"),
)
HERE = Path(__file__).parent
PLANT = HERE.parent / "stored/v2"
RUNS = {
    "location": ("scatter", []),
    "scatter": ("scatter", ["--target", "x1"]),
    "curves": ("curves", ["--columns", "x1", "--curve-length", 5]),
    "clusters": ("clusters", []),
}
_PLAIN = (bool, int, float, str, tuple, type(None))


def _signature(name, function):
    try:
        parameters = [*inspect.signature(function).parameters.values()]
    except ValueError:
        return
    named = [each for each in parameters if each.kind in (1, 3) and each.name != "self"]
    yield f"{name} needs ({', '.join(each.name for each in named if each.default is each.empty)})"
    for at, each in enumerate(named):
        yield f"{name} takes {each.name}"
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            yield f"{name} takes {each.name} at {at}"
        if isinstance(each.default, _PLAIN):
            yield f"{name} takes {each.name} = {each.default!r}"


def _described(name, value):
    yield name
    if inspect.isfunction(value) or inspect.isclass(value):
        yield from _signature(name, value)
    if not inspect.isclass(value):
        return
    if issubclass(value, Exception):
        yield from (f"{name} is a {base.__name__}" for base in value.__mro__[1:-2])
    ours = [base for base in value.__mro__ if base.__module__.startswith("rfm_")]
    members = {each for base in ours for each in (*vars(base), *inspect.get_annotations(base))}
    for member in members:
        if not member.startswith("_") or member in ("__getitem__", "__contains__", "__len__"):
            yield f"{name}.{member}"
            if callable(method := getattr(value, member, None)):
                yield from _signature(f"{name}.{member}", method)


def names():
    for name in (*rfm_stream.__all__, "__version__"):
        yield from _described(f"rfm_stream.{name}", getattr(rfm_stream, name))
    for path in OFFERED:
        module = import_module(f"rfm_stream.{path}")
        for name, value in vars(module).items():
            if not name.startswith("_") and not inspect.ismodule(value):
                yield from _described(f"{module.__name__}.{name}", value)


def commands():
    root = typer.main.get_command(app)
    for name, command in {"rfm-stream": root, **root.commands}.items():
        yield name
        for at, each in enumerate(p for p in command.params if p.param_type_name == "argument"):
            yield f"{name} takes argument {at}"
            yield from [f"{name} does without argument {at}"] * (not each.required)
        for each in (p for p in command.params if p.param_type_name == "option"):
            for flag in (*each.opts, *each.secondary_opts):
                yield f"{name} {flag}"
                if each.default is not None and isinstance(each.default, _PLAIN):
                    yield f"{name} {flag} = {each.default!r}"


def settings():
    for each in OPTIONS.values():
        yield f"{each.flag} is {each.variable}, and {each.name} in TOML"
        yield f"{each.flag} = {each.default!r}"
        yield from (f"{each.flag} may be {value}" for value in getattr(each.kind, "values", ()))


def _fields(name, value):
    if isinstance(value, list):
        for each in value:
            yield from _fields(f"{name}[]", each)
    elif isinstance(value, dict):
        for field, each in value.items():
            yield f"{name}.{field}"
            yield from _fields(f"{name}.{field}", each)
    elif value is not None:
        yield f"{name} is a {'string' if isinstance(value, str) else 'number or boolean'}"


def messages(daemons, folder):
    for task, (model, flags) in RUNS.items():
        rows = rows_of(model, 6000)
        rows[-1500:] += 30  # a shift
        file = write_csv(folder / f"{task}.csv", rows)
        file.write_bytes(file.read_bytes() + b"broken\n\xff\n")
        saved, outliers, letters, state = (folder / f"{task}.{each}" for each in "abcd")
        outputs = "--to", saved, "--outliers", outliers, "--dead-letters", letters
        window = 20 if task == "curves" else 100
        daemons.run(
            "run", file, "--task", task, "--window", window, *flags, *outputs, "--state", state
        )
        for name, documents in {
            task: json_lines(saved.read_text()),
            "outlier": json_lines(outliers.read_text()),
            "dead-letter": json_lines(letters.read_text()),
            f"score-{task}": daemons.run("score", file, "--model", saved).results,
        }.items():
            for document in documents:
                yield from _fields(name, document)
    yield from _fields("status", daemons.run("status", "--state", state).results[0])
    yield from _fields("plan", daemons.run("plan").results[0])


def _fields_of_all(documents_by_name):
    for name, documents in documents_by_name.items():
        assert documents, f"there is no {name} to look at"
        for document in documents:
            yield from _fields(name, document)


def messages_of_samples(daemons, folder):
    """Those of `watch` and `inspect`, and of `run` and `score` on samples and on missing cells."""
    file = record_version_2.write_input(PLANT, folder, record_version_2.ALL)
    file.write_bytes(file.read_bytes() + b"broken\n")
    for job, (command, *flags) in record_version_2.CASES.items():
        saved = folder / f"{job}.results"
        flagged = folder / f"{job}.flagged"
        letters = folder / f"{job}.letters"
        state = folder / f"{job}.state"
        kind = "incident" if command == "watch" else "outlier"
        outputs = "--to", saved, f"--{kind}s", flagged, "--dead-letters", letters
        daemons.run(command, file, *flags, *outputs, "--state", state)
        documents = {
            f"{job}-result": json_lines(saved.read_text()),
            f"{job}-{kind}": json_lines(flagged.read_text()),
            f"{job}-dead-letter": json_lines(letters.read_text()),
            f"{job}-status": daemons.run("status", "--state", state).results,
        }
        if command == "run":
            reading = flags[: flags.index("--window")]
            documents[f"{job}-score"] = daemons.run(
                "score", file, *reading, "--model", saved
            ).results
        yield from _fields_of_all(documents)

    findings = daemons.run("inspect", file, "--json").results
    rows = daemons.run("inspect", file, "--rows").results
    yield from _fields_of_all({"inspect": findings, "inspect-row": rows})


def _metrics(text):
    yield from map(" is a ".join, re.findall(r"^# TYPE (rfm_\S+) (\w+)", text, re.MULTILINE))
    for name, labels in re.findall(r"^(rfm_\w+)(?:{(.*)})? ", text, re.MULTILINE):
        pairs = dict(re.findall(r'(\w+)="([^"]*)"', labels))
        yield f"{name} has the labels ({', '.join(sorted(pairs))})"
        for label in pairs.keys() & {"reason", "stage", "kind"}:
            yield f"{name} has {label}={pairs[label]}"


def served(daemons):
    for task in ("scatter", "clusters"):
        daemon = daemons.start("run", "-", "--task", task, "--key", "id", "--window", 50, http=True)
        daemon.write(json.dumps({"id": "a", "x": x, "y": y}) for x, y in rows_of("clusters"))
        daemon.wait_for(lambda daemon=daemon: daemon.metric("rfm_windows_total") == 200)
        daemon.wait_for(lambda daemon=daemon: daemon.get("/results/a")[0] == 200)
        yield from (f"GET {route} gives {daemon.get(route)[0]}" for route in ROUTES)
        text = daemon.get("/metrics")[1]
        daemon.stop()
        yield from _metrics(text)


def _plant_until_now(folder):
    """The plant's records, moved in time so that its fault is under way at this minute."""
    file = record_version_2.write_input(PLANT, folder, record_version_2.FIRST)
    records = json_lines(file.read_text())
    now = 60 * int(time.time() // 60)
    for number, record in enumerate(records):
        minutes_ago = record_version_2.FIRST - 1 - number // 2
        record["time"] = now - 60 * minutes_ago
    return map(json.dumps, records)


def served_by_watch(daemons, folder):
    """The routes and metrics of `watch` while an incident is open, and what it sends receivers."""
    with Webhook() as webhook, Webhook() as alertmanager:
        receivers = "--notify", webhook.url, "--notify", f"alertmanager+{alertmanager.url}"
        daemon = daemons.start("watch", "-", *receivers, http=True)
        daemon.write(_plant_until_now(folder))
        daemon.wait_for(lambda: daemon.metric("rfm_notifications_total") >= 2)
        daemon.wait_for(lambda: daemon.metric("rfm_incident_score"))
        daemon.wait_for(lambda: daemon.get("/results/kiln-0")[0] == 200)
        yield from (f"GET {route} gives {daemon.get(route)[0]}" for route in WATCH_ROUTES)
        yield from _fields("/incidents", json.loads(daemon.get("/incidents")[1]))
        yield from _fields("/results", json.loads(daemon.get("/results")[1]))
        yield from _metrics(daemon.get("/metrics")[1])
        daemon.stop()

    yield from _fields_of_all({"webhook": webhook.taken, "alertmanager": alertmanager.taken})
    yield from (f"alertmanager gets POST {path}" for path, _ in alertmanager.requests)
    for _, headers in webhook.requests:
        for header in ("Content-Type", "Idempotency-Key", "User-Agent"):
            if header in headers:
                yield f"webhook gets the header {header}"


def surface(daemons, folder):
    """Each part's lines, found when they are asked for."""
    return {
        "name": names(),
        "command": commands(),
        "setting": settings(),
        "message": messages(daemons, folder),
        "sample-message": messages_of_samples(daemons, folder),
        "http": served(daemons),
        "watch-http": served_by_watch(daemons, folder),
    }


def promised(part):
    """The lines of this part in the lists of all releases."""
    lines = set()
    for path in HERE.glob("[0-9]*.txt"):
        for line in path.read_text().splitlines():
            if line.startswith(f"{part}: "):
                lines.add(line.removeprefix(f"{part}: "))
    return lines


def _is_borrowed(line):
    """A name that an offered module only imports for itself is promised where it is at home."""
    for path in OFFERED:
        if found := re.match(rf"rfm_stream\.{path}\.(\w+)", line):
            module = import_module(f"rfm_stream.{path}")
            if hasattr(module, "__all__"):
                return found[1] not in module.__all__
            return not re.search(
                rf"^(class |def |(\w+, )?){found[1]}\b", inspect.getsource(module), re.MULTILINE
            )
    return False


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, Daemons(Path(scratch)) as started:
        for part, found_lines in surface(started, Path(scratch)).items():
            for line in sorted(set(found_lines) - promised(part)):
                if not _is_borrowed(line):
                    print(f"{part}: {line}")
