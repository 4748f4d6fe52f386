"""Working out a shape from a sample of records."""

from rfm_stream.shaping.inference.settling import Given, infer_shape
from rfm_stream.shaping.inference.survey import Sampled

__all__ = ["Given", "Sampled", "infer_shape"]
