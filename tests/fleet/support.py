"""Small fleets, and what `Watcher` makes of them."""

import json
from typing import NamedTuple

import numpy as np

from rfm_stream import Watcher
from rfm_stream.cli.demo.fleet import tables_of
from rfm_stream.cli.simulate.fleet import Fleet
from rfm_stream.cli.simulate.producers import RENDERINGS, of_fleet

END = 1_796_133_600


def fleet(scene, **settings):
    """Four services of nine pods, whose scene has had the time to be over."""
    usual = {"end": END, "days": 1.5, "pod_count": 36, "service_count": 4, "lead": 2 * 3600}
    return Fleet(scene=scene, **usual | settings)


def table_of(model):
    tables = list(tables_of(model))
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def rows_of(table, chosen):
    return {name: values[chosen] for name, values in table.items()}


def lines_of(model, producer="table"):
    rendering = RENDERINGS[producer]
    rows = (row for due in of_fleet(model, rendering) for row in due.rows)
    return [json.dumps(dict(zip(rendering.fields, row, strict=True))) for row in rows]


def write_lines(path, lines):
    path.write_text("".join(f"{line}\n" for line in lines))
    return path


class Seen(NamedTuple):
    incidents: list
    situations: list

    @property
    def opened(self):
        return [each for each in self.incidents if each["state"] == "open"]

    @property
    def pages(self):
        return [each for each in self.situations if each["state"] == "open"]


def watched(*tables, **options):
    watcher = Watcher(**options)
    seen = Seen([], [])
    for table in (*tables, None):
        seen.incidents.extend(watcher.flush() if table is None else watcher.update(table))
        seen.situations.extend(watcher.situations)
    return seen


def in_order(messages):
    """Whatever the job, and the order in which its keys were judged."""
    plain = [dict(each) | {"job": None} for each in messages]
    return sorted(plain, key=lambda each: (each["id"], each["state"], len(str(each))))


def table_by_key(readings, every=60, **labels):
    """`readings` has each key's columns by name. A row of NaN is not sent."""
    parts = []
    for number, (key, columns) in enumerate(readings.items()):
        first = next(iter(columns.values()))
        sent = np.flatnonzero(~np.isnan(first))
        part = {
            "time": (END + every * sent).astype("M8[s]"),
            "host": np.full(len(sent), key, object),
        }
        part |= {name: np.full(len(sent), texts[number], object) for name, texts in labels.items()}
        parts.append(part | {name: values[sent] for name, values in columns.items()})
    table = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return rows_of(table, table["time"].argsort(kind="stable"))
