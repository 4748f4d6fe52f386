"""Log lines on standard error. Whatever a user's data holds, a record stays one line of text."""

import json
import logging
import sys
from datetime import UTC, datetime

from rfm_stream.formats.printable import printable

_OURS = ("rfm_stream", "rfm_connectors")


class _Handler(logging.Handler):
    def __init__(self, form: str, timed: bool) -> None:
        super().__init__()
        self._form, self._timed = form, timed

    def emit(self, record: logging.LogRecord) -> None:
        try:
            # Looked up each time, since a progress bar takes it over.
            sys.stderr.write(self._line(record) + "\n")
            sys.stderr.flush()
        except (OSError, ValueError):
            return

    def _line(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, message = record.levelname.lower(), record.getMessage()
        trace = logging.Formatter().formatException(record.exc_info) if record.exc_info else None
        if self._form == "json":
            fields = {"time": time, "level": level, "logger": record.name, "message": message}
            return json.dumps(fields | ({"traceback": trace} if trace else {}))
        label = "" if level == "info" else f"{level}: "
        line = f"{time + ' ' if self._timed else ''}{label}{printable(message)}"
        return f"{line}\n{trace}" if trace else line


def configure(form: str = "text", level: str = "info", *, timed: bool = False) -> None:
    root = logging.getLogger()
    root.handlers[:] = [_Handler(form, timed)]
    root.setLevel(logging.WARNING)
    for name in _OURS:
        logging.getLogger(name).setLevel(level.upper())
    # We say what went wrong ourselves. Below INFO the client would log its credentials.
    logging.getLogger("kafka").setLevel(logging.INFO if level == "debug" else logging.CRITICAL + 1)
    logging.captureWarnings(True)
