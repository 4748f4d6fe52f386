"""Estimators of the clusters in a window."""
