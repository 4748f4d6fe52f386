"""Addresses and client properties, with TLS and SASL."""

__all__: list[str] = []
