"""The stages that hold the keys of one partition. `chain` lists them in order.

They do no I/O and read no clock, so a job and `Watcher` can both drive them.
"""

__all__: list[str] = []
