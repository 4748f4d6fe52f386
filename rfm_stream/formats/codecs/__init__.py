"""One module a message format, and the table that lists them."""

__all__: list[str] = []
