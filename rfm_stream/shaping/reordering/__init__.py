"""Gives all that a file holds in another order: by time, or at random."""
