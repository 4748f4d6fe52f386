"""Elliptical clusters beside R's tclust, on 100,000 rows of the model M5.

Needs Rscript with tclust (conda-forge: r-tclust). Each side has its defaults and all cores.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.accuracy.errors import matching_error
from benchmarks.accuracy.models import unequal_ellipses
from benchmarks.speed.timing import Ratio, median_seconds, ratio_table
from benchmarks.tables import Table
from rfm_stream import Clusters, Fusion, Result
from rfm_stream.arrays import Floats

# Prints the seconds that it took, and then each row's cluster, where 0 is trimmed.
_R = """
suppressMessages(library(tclust))
rows <- as.matrix(read.csv(commandArgs(TRUE)[1], header = FALSE))
set.seed(1)
took <- system.time(fit <- tclust(rows, 3, alpha = 0.1, restr.fact = 50))
cat(took[["elapsed"]], fit$cluster)
"""


def _ours(rows: Floats) -> Result:
    fusion = Fusion(Clusters(3, shape="elliptical"))
    fusion.update(rows)
    return fusion.result()


def beside_tclust() -> Table:
    rows, labels = unequal_ellipses(np.random.default_rng(0), 100_000)
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "peer.R")
        script.write_text(_R)
        data = Path(folder, "rows.csv")
        np.savetxt(data, rows, delimiter=",")
        their_seconds, *their_labels = subprocess.check_output(["Rscript", script, data]).split()

    clusters = _ours(rows).score(rows).cluster
    assert clusters is not None
    our_error = matching_error(labels, clusters)
    their_error = matching_error(labels, np.array(their_labels, dtype=int) - 1)
    ratio = Ratio(
        "Elliptical clusters, 100,000 x 2",
        "R's `tclust`",
        median_seconds(lambda: _ours(rows)),
        float(their_seconds),
        target=20,
        note=f"{our_error:.1%} of the rows are wrong, and {their_error:.1%} for the peer",
    )
    return ratio_table([ratio])
