"""The stages that turn rows into results and outliers. `pipeline` lists them in order."""

__all__: list[str] = []
