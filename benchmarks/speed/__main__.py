"""Time and memory. Run nothing else meanwhile.

Without a name, this measures the tables of docs/speed.md. Each row is printed as it is measured.
A row that fails is named, and the others go on.
"""

import argparse
import subprocess
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

from benchmarks.running import (
    Benchmark,
    help_line,
    help_lines,
    matching_names,
    new_parser,
    run_alone,
)
from benchmarks.speed import engine, kafka_jobs, live, page, scatter, shapes
from benchmarks.speed.bench import Bench, running_bench
from benchmarks.speed.daemons import COMMAND
from benchmarks.speed.page import Row

# Besides the Kafka jobs, these give rows of docs/speed.md.
PARTS = {
    "start": "a first and a later run on a small file",
    "live": "the delay of a result, and the cost of an idle daemon",
    "estimators": "each estimator beside R, scikit-learn or NumPy",
    "files": "two workers beside one, and a CSV file beside pyarrow",
    "frameworks": "a job beside Kafka Streams and Quix Streams, which it installs",
}
USUAL = [*kafka_jobs.JOBS, "start", "live", "estimators", "files"]


def _other(summary: str, function: str) -> Benchmark:
    return Benchmark(summary, f"speed.{function}", on_request=True)


# These print tables of their own, which other pages quote.
OTHERS = {
    "watcher": _other("`Watcher` beside Random Cut Forest", "watcher:beside_forest"),
    "watcher-memory": _other("the memory of one key of `watch`", "watcher:memory"),
    "ellipses": _other("elliptical clusters beside R's tclust", "ellipses:beside_tclust"),
    "sklearn-fit": _other("FusedCovariance.fit beside MinCovDet", "sklearn_fit:measure"),
    "wide-pca": _other("FusedPCA on 384 columns beside plain PCA", "sklearn_fit:wide_pca"),
    "decode-rows": _other("decoding rows, beside the libraries", "decode_rows:beside_libraries"),
    "decode-scaling": _other("reading files of ten times the rows", "decode_rows:scaling"),
    "decode-records": _other("decoding envelopes, Avro and Protobuf", "decode_records:measure"),
    "decode-samples": _other("decoding telemetry, beside parsing it", "decode_samples:measure"),
    "growth": _other("`watch` on ten times the samples or keys", "watch_scale:growth"),
    "history": _other("the memory of `watch` with 1,000 keys", "watch_scale:history"),
    "groups": _other("the CPU time of groups, beside --group none", "fleets:cost"),
    "churn": _other("memory and state while 1,000 pods an hour are replaced", "fleets:churn"),
    "soak": _other("a job's memory over 50 million records", "memory:soak"),
    "keys": _other("a job's memory with 10,000 keys", "memory:many_keys"),
    "slow-sink": _other("a job's memory behind a slow reader", "memory:slow_sink"),
}


class PageRows:
    """Measures the rows of docs/speed.md. Those that need a broker share one."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self._scale = arguments.scale
        self._turns = arguments.turns
        self._file = arguments.file
        self._running = ExitStack()
        self._bench: Bench | None = None

    def steps(self, names: list[str]) -> dict[str, Callable[[], Iterable[Row]]]:
        """What to measure for these names, by the name that a failure is reported under."""
        steps: dict[str, Callable[[], Iterable[Row]]] = {}
        for group in kafka_jobs.groups(names):
            steps[group[0]] = partial(self._jobs, group)
        steps |= {
            "live": self._live,
            "frameworks": self._frameworks,
            "start": self._start,
            "estimators": self._estimators,
            "files": self._files,
        }
        return {name: step for name, step in steps.items() if name in names}

    def close(self) -> None:
        """Stop the broker. Even an idle one takes a little from the rows that need none."""
        self._running.close()
        self._bench = None

    def _shared_bench(self) -> Bench:
        if self._bench is None:
            self._bench = self._running.enter_context(running_bench())
        return self._bench

    def _jobs(self, group: list[str]) -> Iterator[Row]:
        measured = kafka_jobs.measure(self._shared_bench(), group, self._scale, self._turns)
        return map(page.job_row, measured)

    def _live(self) -> Iterator[Row]:
        for cells in live.measure(self._shared_bench(), self._scale):
            yield Row("live", cells)

    def _frameworks(self) -> Iterator[Row]:
        return map(page.peer_row, live.frameworks(self._shared_bench(), self._scale))

    def _start(self) -> Iterator[Row]:
        self.close()
        return map(page.start_row, engine.starts(self._file))

    def _estimators(self) -> Iterator[Row]:
        self.close()
        return map(page.peer_row, [*scatter.measure(), *shapes.measure()])

    def _files(self) -> Iterator[Row]:
        self.close()
        return map(page.peer_row, engine.files(self._scale))


def measure_page(names: list[str], arguments: argparse.Namespace) -> bool:
    """Print the named rows of docs/speed.md, and say whether all of them could be measured."""
    subprocess.run([*COMMAND, "compile"], check=True, capture_output=True)
    succeeded = True
    with closing(PageRows(arguments)) as page_rows:
        for name, step in page_rows.steps(names).items():
            try:
                for row in step():
                    print(row, f"MISSED {row.missed:g}" if row.missed else "", flush=True)
                    if arguments.write:
                        page.write(row)
            except Exception:
                print(f"{name} FAILED\n{traceback.format_exc()}", file=sys.stderr)
                succeeded = False
    return succeeded


def _parser() -> argparse.ArgumentParser:
    summaries = {name: job.title for name, job in kafka_jobs.JOBS.items()} | PARTS
    listing = [
        help_line(name, summary, on_request=name not in USUAL)
        for name, summary in summaries.items()
    ]
    parser = new_parser("speed", __doc__, listing + help_lines(OTHERS))
    parser.add_argument("--write", action="store_true", help="put the rows into docs/speed.md")
    parser.add_argument("--scale", type=float, default=1, help="times the usual number of records")
    parser.add_argument("--turns", type=int, default=3, help="that each Kafka job and peer takes")
    parser.add_argument("--file", type=Path, help="a CSV file for `start`, in place of a made one")
    return parser


def main() -> None:
    parser = _parser()
    arguments = parser.parse_args()
    names = matching_names(parser, arguments.names, [*kafka_jobs.JOBS, *PARTS, *OTHERS])
    if not names:
        names = USUAL

    successes = []
    of_the_page = [name for name in names if name not in OTHERS]
    if of_the_page:
        successes.append(measure_page(of_the_page, arguments))
    for name in names:
        if name in OTHERS:
            successes.append(run_alone(name, OTHERS[name], arguments))
    sys.exit(0 if all(successes) else 1)


if __name__ == "__main__":
    main()
