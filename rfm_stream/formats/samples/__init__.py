"""Messages and tables to samples: settle a shape on some records, then decode by it."""

from rfm_stream.formats.samples.decoder import SampleDecoder
from rfm_stream.formats.samples.settling import settle_shape

__all__ = ["SampleDecoder", "settle_shape"]
