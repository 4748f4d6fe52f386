"""Tools for working on rfm-stream. They are not installed with it."""
