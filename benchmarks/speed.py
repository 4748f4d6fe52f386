"""python -m benchmarks.speed [PLOT.png]: every speed ratio. Run nothing else meanwhile."""

import sys
from collections.abc import Iterator, Sequence

from benchmarks import engine_speed, kafka_speed, scatter_speed, shapes_speed
from benchmarks.harness import Ratio, report


def plot(ratios: Sequence[Ratio], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 0.34 * len(ratios) + 1), layout="constrained")
    axes = figure.subplots()
    labels = [f"{each.work} / {each.peer}".replace("`", "") for each in ratios]
    reached = [each.times / each.target for each in ratios]
    colours = ["#2a7ab0" if share >= 1 else "#c8553d" for share in reached]
    bars = axes.barh(labels, reached, color=colours)
    axes.bar_label(bars, [f"{each.times:,.2f}" for each in ratios], padding=3, fontsize=8)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlabel="ratio to the peer (the label), as a multiple of its target")
    axes.set_xlim(0.3, 3 * max(reached))
    axes.invert_yaxis()
    axes.tick_params(axis="y", labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)


def main() -> None:
    ratios: list[Ratio] = []

    def measured() -> Iterator[Ratio]:
        for module in (kafka_speed, scatter_speed, shapes_speed, engine_speed):
            for ratio in module.measure():
                ratios.append(ratio)
                yield ratio

    report(measured())
    if len(sys.argv) > 1:
        plot(ratios, sys.argv[1])


if __name__ == "__main__":
    main()
