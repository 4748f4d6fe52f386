import pytest

from rfm_stream.formats.schemas import registry


@pytest.fixture(autouse=True)
def _quick_registry(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(registry, "LAG_PAUSES", (0.001,) * len(registry.LAG_PAUSES))
