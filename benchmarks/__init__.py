"""Accuracy, speed and memory, each beside a peer."""
