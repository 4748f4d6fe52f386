"""Finds the connector for an address, among the `rfm_stream.connectors` entry points."""

import re
from importlib.metadata import entry_points

from rfm_stream.engine.protocols import Connector, State
from rfm_stream.engine.status import Status
from rfm_stream.errors import SettingsError
from rfm_stream.settings import Settings

_GROUP = "rfm_stream.connectors"
_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+)://")


def scheme_of(address: str, default: str = "file") -> str:
    match = _SCHEME.match(address)
    return match[1].lower() if match else default


def installed() -> dict[str, type[Connector]]:
    """Import every connector, by its scheme. A run imports only those that it needs."""
    return {point.name: point.load() for point in entry_points(group=_GROUP)}


class Connectors:
    """The connectors of one run. Each is made when an address first needs it."""

    def __init__(self, settings: Settings, status: Status) -> None:
        self._settings = settings
        self._status = status
        self._open: dict[str, Connector] = {}
        self._points = entry_points(group=_GROUP)

    def of(self, address: str, default: str = "file") -> Connector:
        scheme = scheme_of(address, default)
        if scheme not in self._open:
            if scheme not in self._points.names:
                known = ", ".join(sorted(self._points.names))
                raise SettingsError(f"no connector reads {scheme}://; those installed: {known}")
            connector_class = self._points[scheme].load()
            self._open[scheme] = connector_class(self._settings, self._status)
        return self._open[scheme]

    def state_home(self) -> tuple[Connector, str]:
        """The connector and address of --state, or else of the source, which may keep state."""
        settings = self._settings
        if settings.state is None:
            return self.of(settings.source), settings.source
        return self.of(settings.state, default="sqlite"), settings.state

    def state(self) -> State:
        """Open the job's state. A run that names none gets one that keeps nothing."""
        connector, address = self.state_home()
        state = connector.state(address)
        if state is None and self._settings.state is not None:
            raise SettingsError(f"--state takes the path of a file, not {address}")
        return state or State()

    def close(self) -> None:
        for connector in self._open.values():
            connector.close()
