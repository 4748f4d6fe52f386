"""What the fork server loads once for all its children."""

from importlib import import_module

from rfm_stream.cli.compile import compile

for _module in (
    "rfm_stream.cli.main",
    "rfm_stream.cli.job",
    "rfm_stream.engine.runner",
    "rfm_stream.library.watcher",
    "rfm_stream.engine.scoring",
    "rfm_stream.tasks.clusters",
    "rfm_stream.tasks.curves",
    "rfm_stream.tasks.location",
    "rfm_connectors.files.source",
    "rfm_connectors.kafka.connector",
):
    import_module(_module)

compile()
