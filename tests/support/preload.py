"""What the fork server loads once for all its children."""

from importlib import import_module

import numpy as np

from rfm_stream import Fusion, Scatter

for _module in (
    "rfm_stream.cli.main",
    "rfm_stream.engine.runner",
    "rfm_stream.engine.scoring",
    "rfm_stream.tasks.clusters",
    "rfm_stream.tasks.curves",
    "rfm_stream.tasks.location",
    "rfm_connectors.files.source",
    "rfm_connectors.kafka.connector",
):
    import_module(_module)

_fusion = Fusion(Scatter(), window=50, workers=1)
_fusion.update(np.random.default_rng(0).normal(size=(100, 2)))
_fusion.result()
