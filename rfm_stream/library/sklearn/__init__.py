"""`Fusion` in the form of scikit-learn's estimators. Users import them from rfm_stream.sklearn."""
