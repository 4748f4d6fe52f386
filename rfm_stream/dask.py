"""Robust statistics of a whole table on Dask. They need the `dask` extra."""

try:
    from rfm_stream.library.distributed.dask import fit, score
except ModuleNotFoundError as error:
    error.add_note("rfm_stream.dask needs the dask extra: pip install 'rfm-stream[dask]'")
    raise

__all__ = ["fit", "score"]
