import logging

import pytest

from rfm_stream.cli import logs


@pytest.fixture(autouse=True)
def _restore_logging():
    loggers = [logging.getLogger(name) for name in ("", "kafka", "rfm_stream", "rfm_connectors")]
    levels = [logger.level for logger in loggers]
    handlers = loggers[0].handlers[:]
    yield
    logging.captureWarnings(False)
    loggers[0].handlers[:] = handlers
    for logger, level in zip(loggers, levels, strict=True):
        logger.setLevel(level)


def test_only_our_own_errors_are_called_errors(capsys):
    logs.configure(level="debug")
    logging.getLogger("kafka.cluster").error("Metadata refresh: failed Cancelled")
    logging.getLogger("rfm_connectors.kafka").error("no broker answers")
    assert capsys.readouterr().err.splitlines() == [
        "debug: Metadata refresh: failed Cancelled",
        "error: no broker answers",
    ]
