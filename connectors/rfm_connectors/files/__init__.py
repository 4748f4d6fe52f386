"""Opens paths, folders and globs, and `-` for the standard streams, as sources and sinks."""

from pathlib import Path

from rfm_connectors.files.sink import FileSink
from rfm_stream.engine.protocols import Connector, Sink, Source
from rfm_stream.engine.status import Status
from rfm_stream.errors import SettingsError
from rfm_stream.settings import Settings

__all__: list[str] = []


class FileConnector(Connector):
    """Makes the file parts of one run. Outputs that name the same file share one sink."""

    def __init__(self, settings: Settings, status: Status) -> None:
        super().__init__(settings, status)
        self._sinks: dict[Path | None, FileSink] = {}  # None is standard output

    def source(self, address: str) -> Source:
        # Imported here, since a run that only writes files needs none of the readers.
        from rfm_connectors.files.listing import files_of
        from rfm_connectors.files.source import FileSource

        path = _path(address)
        paths = [] if path is None else files_of(path, self._output_paths())
        return FileSource(paths, self.settings, self.status)

    def sink(self, address: str, *, create: bool = False) -> Sink:
        settings = self.settings
        path = _path(address)
        for role, other in (("source", settings.source), ("state file", settings.state)):
            if path and other and _same_file(path, _path(other)):
                raise SettingsError(f"{address} is the {role}, so it cannot be a sink too")

        resolved = path.resolve() if path else None
        if resolved not in self._sinks:
            # A run that resumes must add to what the last one wrote.
            resumes = bool(settings.state or (settings.job and "://" in settings.source))
            self._sinks[resolved] = FileSink(path, append=resumes)
        return self._sinks[resolved]

    def _output_paths(self) -> list[Path]:
        settings = self.settings
        addresses = (
            settings.to,
            settings.outliers,
            settings.changes,
            settings.dead_letters,
            settings.incidents,
            settings.situations,
            settings.report,
            settings.state,
        )
        paths = [_path(address) for address in addresses if address]
        return [path for path in paths if path]


def _path(address: str) -> Path | None:
    """Return the path that an address names, or None for a standard stream."""
    if address == "-":
        return None
    return Path(address.removeprefix("file://")).expanduser()


def _same_file(path: Path, other: Path | None) -> bool:
    if other is None:
        return False
    if path.exists() and other.exists():
        # A device such as /dev/null may be named twice.
        return path.is_file() and path.samefile(other)
    return path.resolve() == other.resolve()
