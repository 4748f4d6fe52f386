"""Asking a cluster about its topics, leaders and groups, and creating topics in it.

`client.py` holds the `Cluster` that the other modules put their questions to.
"""

__all__: list[str] = []
