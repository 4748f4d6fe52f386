"""Runs a job: the loop, the pool, the stages that it drives, and their checkpoints.

Start at `runner`. `rows.pipeline` has the stages of rows, and `samples.pipeline` those of samples.
"""

__all__: list[str] = []
