"""The command line that the groups share: it lists benchmarks, and runs those that are named."""

import argparse
import fnmatch
import multiprocessing
import pkgutil
import sys
from collections.abc import Collection, Mapping
from typing import NamedTuple

from benchmarks.tables import print_table


class Benchmark(NamedTuple):
    summary: str
    function: str  # as "module:name", so that only a benchmark that runs is imported
    options: tuple[str, ...] = ()  # of the command line, which the function gets by name
    on_request: bool = False  # left out unless it is named, since it needs something or takes long


Benchmarks = Mapping[str, Benchmark]


def new_parser(group: str, description: str | None, listing: list[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=f"python -m benchmarks.{group}",
        description=description,
        epilog="\n".join(["names (those with + run only when they are named):", *listing]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="a name below, or a glob pattern")
    return parser


def help_line(name: str, summary: str, *, on_request: bool = False) -> str:
    mark = "+" if on_request else " "
    return f"  {name:<17}{mark} {summary}"


def help_lines(benchmarks: Benchmarks) -> list[str]:
    return [
        help_line(name, benchmark.summary, on_request=benchmark.on_request)
        for name, benchmark in benchmarks.items()
    ]


def matching_names(
    parser: argparse.ArgumentParser, patterns: list[str], known: Collection[str]
) -> list[str]:
    """The known names that the patterns ask for. A pattern that fits none ends the program."""
    names = []
    for pattern in patterns:
        matches = fnmatch.filter(known, pattern)
        if not matches:
            parser.error(f"there is no benchmark {pattern}")
        names.extend(matches)
    return list(dict.fromkeys(names))


def run_alone(name: str, benchmark: Benchmark, arguments: argparse.Namespace) -> bool:
    """Print a benchmark's table, and say whether it succeeded.

    It gets a process of its own, so that it measures no other benchmark's memory or threads.
    """
    print(f"\n{name}: {benchmark.summary}\n", flush=True)
    options = {option: getattr(arguments, option) for option in benchmark.options}
    context = multiprocessing.get_context("spawn")
    process = context.Process(target=_print_benchmark, args=(benchmark.function, options))
    process.start()
    process.join()
    if process.exitcode != 0:
        print(f"{name} FAILED", file=sys.stderr)
    return process.exitcode == 0


def run_group(parser: argparse.ArgumentParser, benchmarks: Benchmarks) -> None:
    """Run what the command line names. One that fails is named, and the others go on."""
    arguments = parser.parse_args()
    names = matching_names(parser, arguments.names, benchmarks)
    if not names:
        names = [name for name, benchmark in benchmarks.items() if not benchmark.on_request]

    for name in names:
        for option in benchmarks[name].options:
            if getattr(arguments, option) is None:
                parser.error(f"{name} needs --{option.replace('_', '-')}")

    successes = [run_alone(name, benchmarks[name], arguments) for name in names]
    sys.exit(0 if all(successes) else 1)


def _print_benchmark(function: str, options: dict[str, object]) -> None:
    measure = pkgutil.resolve_name(f"benchmarks.{function}")
    print_table(measure(**options))
