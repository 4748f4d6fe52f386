"""Rows to windows, and the values of a series to curves."""
