"""Paths, folders and globs, and `-` for the standard streams."""

from pathlib import Path

from rfm_connectors.files.sink import FileSink
from rfm_stream.engine.protocols import Connector, Sink, Source
from rfm_stream.engine.status import Status
from rfm_stream.errors import SettingsError
from rfm_stream.settings import Settings

__all__: list[str] = []


class FileConnector(Connector):
    def __init__(self, settings: Settings, status: Status) -> None:
        super().__init__(settings, status)
        self._sinks: dict[Path | None, FileSink] = {}

    def source(self, address: str) -> Source:
        from rfm_connectors.files.listing import files_of
        from rfm_connectors.files.source import FileSource  # a sink alone needs no readers

        settings, path = self.settings, _path(address)
        outputs = (settings.to, settings.outliers, settings.dead_letters, settings.incidents)
        own = [_path(each) for each in (*outputs, settings.report, settings.state) if each]
        paths = [] if path is None else files_of(path, [each for each in own if each])
        return FileSource(paths, settings, self.status)

    def sink(self, address: str, *, create: bool = False) -> Sink:
        settings, path = self.settings, _path(address)
        for role, other in (("source", settings.source), ("state file", settings.state)):
            if path and other and _same_file(path, _path(other)):
                raise SettingsError(f"{address} is the {role}, so it cannot be a sink too")
        # A run that resumes must add to what the last one wrote.
        resumes = bool(settings.state or (settings.job and "://" in settings.source))
        place = path and path.resolve()
        if place not in self._sinks:
            self._sinks[place] = FileSink(path, append=resumes)
        return self._sinks[place]


def _path(address: str) -> Path | None:
    return None if address == "-" else Path(address.removeprefix("file://")).expanduser()


def _same_file(path: Path, other: Path | None) -> bool:
    if other is None:
        return False
    if path.exists() and other.exists():
        return path.is_file() and path.samefile(other)
    return path.resolve() == other.resolve()
