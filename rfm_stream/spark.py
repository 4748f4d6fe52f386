"""Robust statistics of a whole table on Spark. They need the `spark` extra."""

try:
    from rfm_stream.library.distributed.spark import fit, score
except ModuleNotFoundError as error:
    error.add_note("rfm_stream.spark needs the spark extra: pip install 'rfm-stream[spark]'")
    raise

__all__ = ["fit", "score"]
