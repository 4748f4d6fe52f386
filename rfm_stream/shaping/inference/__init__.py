"""Working out a shape from a sample of records."""

from rfm_stream.shaping.inference.sample import Sampled
from rfm_stream.shaping.inference.settling import Given, infer_shape

__all__ = ["Given", "Sampled", "infer_shape"]
