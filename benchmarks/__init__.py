"""The measurements behind the figures of the manual, in three groups.

    python -m benchmarks.accuracy [NAME ...]
    python -m benchmarks.speed [NAME ...]
    python -m benchmarks.faults [NAME ...]

`--help` lists a group's names. They need the `bench` extra, and are run from the repository's root.
To add one, write a function that yields a `Table`, and list it in the group's `__main__.py`.
"""
