"""Writes the log to standard error. Whatever a user's data holds, a message stays one line."""

import json
import logging
import sys
from datetime import UTC, datetime

from rfm_stream.formats.printable import printable

_SILENT = logging.CRITICAL + 1
_OUR_PACKAGES = ("rfm_stream", "rfm_connectors")


def _level_of(record: logging.LogRecord) -> str:
    # The client calls even a request that its own closing cancels an error. Ours are the real ones.
    if record.name.startswith("kafka."):
        return "debug"
    return record.levelname.lower()


class _Handler(logging.Handler):
    def __init__(self, form: str, timed: bool) -> None:
        super().__init__()
        self._form = form
        self._timed = timed

    def emit(self, record: logging.LogRecord) -> None:
        try:
            # The stream is looked up each time, since a progress bar replaces it.
            sys.stderr.write(self._line(record) + "\n")
            sys.stderr.flush()
        except (OSError, ValueError):  # it is closed, so there is nowhere to say so
            return

    def _line(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level = _level_of(record)
        message = record.getMessage()
        trace = logging.Formatter().formatException(record.exc_info) if record.exc_info else None

        if self._form == "json":
            fields = {"time": time, "level": level, "logger": record.name, "message": message}
            if trace:
                fields["traceback"] = trace
            return json.dumps(fields)

        line = printable(message)
        if level != "info":
            line = f"{level}: {line}"
        if self._timed:
            line = f"{time} {line}"
        if trace:
            line = f"{line}\n{trace}"
        return line


def configure(form: str = "text", level: str = "info", *, timed: bool = False) -> None:
    """Log as "text" or as "json". With `timed`, a line of text begins with its time."""
    root = logging.getLogger()
    root.handlers[:] = [_Handler(form, timed)]
    root.setLevel(logging.WARNING)
    for name in _OUR_PACKAGES:
        logging.getLogger(name).setLevel(level.upper())
    # We say what went wrong ourselves. Below INFO the client would log its credentials.
    logging.getLogger("kafka").setLevel(logging.INFO if level == "debug" else _SILENT)
    logging.captureWarnings(True)
