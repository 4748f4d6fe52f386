"""`watch` and `inspect` on fleets: what producers send, restarts, regrouping and churn."""

import json
import sqlite3
import time
from contextlib import closing

import pytest

from rfm_stream import Watcher
from rfm_stream.cli.demo.fleet import tables_of
from tests.fleet.support import fleet, in_order, lines_of, table_of, watched, write_lines
from tests.support.cli import error_of, json_lines, rfm

PRODUCERS = "table", "telegraf", "prometheus", "otlp"


def watch(file, *flags):
    """Returns the incidents and the situations."""
    printed = json_lines(rfm("watch", file, "--situations", "-", *flags).stdout)
    return [m for m in printed if "kind" in m], [m for m in printed if "kind" not in m]


def groups_of(folder, records, *flags):
    file = write_lines(folder / "in.jsonl", map(json.dumps, records))
    found = json.loads(rfm("inspect", file, "--json", *flags).stdout)
    return found["key"], {each["group"]: each["keys"] for each in found["groups"]}


def records_of(keys):
    return [
        {"time": 1_796_000_000 + 60 * tick, **fields, "cpu": tick % 7 + number / 3}
        for tick in range(40)
        for number, fields in enumerate(keys)
    ]


@pytest.mark.parametrize("producer", PRODUCERS)
def test_each_producer_gives_the_same_page(producer, tmp_path):
    model = fleet("zone", days=0.5)
    incidents, situations = watch(write_lines(tmp_path / "in.jsonl", lines_of(model, producer)))
    wanted = watched(table_of(model))
    assert {each["id"] for each in incidents} == {each.id for each in wanted.incidents}
    assert [each["incidents"] for each in situations] == [
        each["incidents"] for each in wanted.situations
    ]
    zone = "cloud.availability_zone" if producer == "otlp" else "zone"
    assert situations[0]["common"] == {zone: "b"}
    assert situations[0]["columns"] == [
        "app.latency_ms" if producer == "telegraf" else "latency_ms"
    ]
    if producer == "telegraf":  # as it was published before there were groups
        name = next(each for each in incidents if each["scope"] == "key")["columns"][0]["name"]
        assert "{node=node-" in name


@pytest.mark.parametrize(
    ("keys", "flags", "wanted"),
    [
        ([{"host": h} for h in ("web-1", "web-2", "db-1", "proxy")], (), {"web": 2, "db": 1}),
        ([{"host": h, "app": "web"} for h in ("ann", "bob")], (), {"web": 2}),
        ([{"host": f"{s}-{n}", "job": "node"} for s in "ab" for n in "123"], (), {"a": 3, "b": 3}),
        (
            [{"host": f"h{e}{n}", "app": "x", "env": e} for e in ("prod", "test") for n in "12"],
            (),
            {"prod/x": 2, "test/x": 2},
        ),
        (
            [{"host": f"h{n}", "rack": n // 2} for n in range(4)],
            ("--group", "rack"),
            {"0": 2, "1": 2},
        ),
        ([{"host": f"h{n}"} for n in range(4)], ("--group", "none"), {}),
        ([{"host": f"10.0.0.{n}"} for n in range(4)], (), {}),
    ],
)
def test_which_groups_there_are(keys, flags, wanted, tmp_path):
    assert groups_of(tmp_path, records_of(keys), *flags) == (["host"], wanted)


@pytest.mark.parametrize(
    "names", [("sda", "sdb", "sdc"), ("nvme0n1", "nvme1n1", "nvme2n1"), ("x", "yy", "z")]
)
def test_the_drives_of_a_host_are_a_group(names, tmp_path):
    keys = [{"host": host, "disk": disk} for host in ("ann", "bob") for disk in names]
    _, groups = groups_of(tmp_path, records_of(keys), "--key", "host,disk")
    assert [(group[:3], size) for group, size in groups.items()] == [("ann", 3), ("bob", 3)]


def test_a_pod_is_the_key_and_not_its_node(tmp_path):
    keys = [{"node": f"n{n % 2}", "pod": f"cart-7d9f-x2k4{'bcdf'[n]}"} for n in range(4)]
    assert groups_of(tmp_path, records_of(keys)) == (["pod"], {"cart": 4})


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--group", "sevice"), "--group: the first records have no 'sevice', only"),
        (("--group", "service", "--key", "none"), "no key to put in a group"),
        (("--group", "latency_ms"), "'latency_ms' changes within one key"),
        (("--severity", "critical"), "--severity is LEVEL=SCORE"),
    ],
)
def test_wrong_settings(flags, cause, tmp_path):
    file = write_lines(tmp_path / "in.jsonl", lines_of(fleet("quiet", days=0.02)))
    assert cause in error_of("watch", file, *flags, code=2)


@pytest.mark.parametrize("scene", ["deploy-outage", "bad-deploy"])
def test_restarts_change_nothing(scene, tmp_path):
    model = fleet(scene, days=0.6, pod_count=24)
    lines = lines_of(model)
    file = write_lines(tmp_path / "in.jsonl", lines)
    wanted = watch(file)
    times = [json.loads(line)["time"] for line in lines]
    ticks = sorted(set(times))

    found = [], []
    for end in (-800, -356, -350, -119, -112, -70, None):
        write_lines(file, lines[: end and times.index(ticks[end])])
        for so_far, more in zip(found, watch(file, "--state", tmp_path / "state"), strict=True):
            so_far += more
    assert in_order(found[0]) == in_order(wanted[0])
    assert found[1] == wanted[1] != []


def test_a_stored_job_keeps_its_groups_until_it_is_asked(tmp_path):
    lines = lines_of(fleet("quiet", days=0.3))
    file = tmp_path / "in.jsonl"

    def groups_after(count, *flags):
        write_lines(file, lines[:count])
        run = rfm("watch", file, "--state", tmp_path / "state", "--to", "-", *flags)
        results = [each for each in json_lines(run.stdout) if "task" in each]
        assert {each["rows"] for each in results} == {count // 36}  # none began anew
        return {each["group"] for each in results}

    assert groups_after(3600, "--group", "none") == {None}
    assert groups_after(7200) == {None}
    assert groups_after(10_800, "--group", "auto") == {"cart", "search", "checkout", "catalog"}
    assert groups_after(14_400, "--group", "zone") == {"a", "b", "c"}


def test_a_result_lists_a_key_that_is_apart(tmp_path):
    records = records_of([{"host": f"db-{n}", "zone": "a"} for n in range(5)]) * 3
    records = [each | {"time": 1_796_000_000 + n // 5 * 60} for n, each in enumerate(records)]
    lines = [
        json.dumps(each | {"cpu": each["cpu"] + (900 if each["host"] == "db-0" else 90)})
        for each in records
    ]
    run = rfm(
        "watch",
        write_lines(tmp_path / "in.jsonl", lines),
        "--to",
        "-",
        "--incidents",
        tmp_path / "incidents",
    )
    apart = {each["key"]: (each["apart"], each["labels"]) for each in json_lines(run.stdout)}
    assert apart == {
        f"db-{n}": (["cpu"] * (n == 0), {"host": f"db-{n}", "zone": "a"}) for n in range(5)
    }


def test_the_state_stays_flat_under_churn(tmp_path):
    lines = lines_of(fleet("churn", days=0.25, pod_count=240))
    file, state = tmp_path / "in.jsonl", tmp_path / "state"
    sizes = []
    for hours in (2, 6):
        assert watch(write_lines(file, lines[: 240 * 60 * hours]), "--state", state)[1] == []
        with closing(sqlite3.connect(state)) as database:
            sizes += database.execute("SELECT sum(length(value)) FROM state").fetchone()
    (status,) = json_lines(rfm("status", "--state", state).stdout)
    assert (len(status["keys"]) < 800, status["rejected"]) == (True, 0)  # of 6,000
    assert sizes[1] < 1.1 * sizes[0]


def test_live_a_replaced_pod_ends_quietly_and_a_named_host_does_not(daemons):
    pods = [f"cart-7d9f-x2k4{letter}" for letter in "bcdf"]
    hosts = [f"db-{number}" for number in range(4)]
    daemon = daemons.start("watch", "-", "--situations", "-", "--grace", "0")
    start = int(time.time())

    def send(second, keys):
        daemon.write(json.dumps({"time": second, "host": key, "cpu": second % 3}) for key in keys)

    for second in range(start - 100, start):
        send(second, pods + hosts)
    speaking = [pod.replace("7d9f", "5c6b") for pod in pods] + hosts[1:]

    def has_paged():
        send(int(time.time()), speaking)
        time.sleep(1 - time.time() % 1)  # a row a second
        return len(daemon.results) > 1

    daemon.wait_for(has_paged)
    daemon.stop()
    silence, page = daemon.results
    assert (silence["key"], silence["kind"], silence["id"][-8:]) == ("db-0", "silence", "/silence")
    assert (page["incidents"], page["summary"]) == ([silence["id"]], "no rows arrive on db-0")


def test_a_live_key_keeps_its_baseline_through_a_change_of_groups(daemons, tmp_path):
    """It sends nothing for longer than a key of an earlier shape is kept."""
    start = int(time.time()) - 60 * 400
    lines = [
        json.dumps({"time": start + 60 * (n // 6), "host": f"db-{n % 6}", "cpu": n % 7})
        for n in range(6 * 400)
    ]
    flags = "--state", tmp_path / "state"
    rfm("watch", write_lines(tmp_path / "past.jsonl", lines[:-700]), *flags, "--group", "none")

    daemon = daemons.start("watch", "-", *flags, "--group", "auto", http=True)
    daemon.write(line for line in lines[-700:] if "db-0" not in line)
    daemon.wait_for(lambda: daemon.metric("rfm_groups"))
    time.sleep(10)
    assert daemon.metric("rfm_keys") == 6


def test_the_series_of_pods_that_have_gone_are_forgotten():
    watcher = Watcher()
    sizes = []
    for table in tables_of(fleet("churn", days=0.3, pod_count=500)):
        watcher.update(table)
        sizes.append(len(watcher._reader._decoder._shaper.series))
    assert max(sizes) < 30_000 < 5000 * len(sizes)
