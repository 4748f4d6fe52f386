"""Estimators of a location and a covariance matrix."""
