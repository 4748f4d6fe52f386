"""Cutting a stream of bytes into records, without reading them."""
