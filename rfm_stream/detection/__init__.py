"""Finds the incidents in the rows of one key. docs/methods/incidents.md has the method."""

__all__: list[str] = []
