"""Reading topics, alone or as a member of a group.

From the engine down: `ReadAhead` wraps a `TopicSource` or a `GroupSource`, which decides what to
read and decodes it, and gets its messages from a `Reader`, which wraps the client's consumer.
"""

__all__: list[str] = []
