"""Estimators that take each column on its own."""
