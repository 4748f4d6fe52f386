"""Estimators of a mean curve and a covariance operator."""
