"""A robust anomaly detector for River. It needs the `river` extra."""

try:
    from rfm_stream.library.river import FusedDetector
except ModuleNotFoundError as error:
    error.add_note("rfm_stream.river needs River: pip install river")
    raise

__all__ = ["FusedDetector"]
