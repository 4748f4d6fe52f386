"""The stages that turn samples into incidents or results. `pipeline` lists them in order."""

__all__: list[str] = []
