"""Robust estimators for scikit-learn. They need the `sklearn` extra."""

try:
    from rfm_stream.library.sklearn.cluster import FusedKMeans
    from rfm_stream.library.sklearn.covariance import FusedCovariance, FusedEnvelope
    from rfm_stream.library.sklearn.decomposition import FusedPCA
    from rfm_stream.library.sklearn.regression import FusedRegressor
except ModuleNotFoundError as error:
    error.add_note("rfm_stream.sklearn needs scikit-learn 1.6 or newer: pip install scikit-learn")
    raise

__all__ = ["FusedCovariance", "FusedEnvelope", "FusedKMeans", "FusedPCA", "FusedRegressor"]
