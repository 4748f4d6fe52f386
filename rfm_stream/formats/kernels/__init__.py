"""Compiled decoders for the usual message.

A kernel never rejects. It gives the row that the library decoder would give, bit for bit, or it
declines the message. It reads only through `words`, whose loads obey NUMBA_BOUNDSCHECK.
"""
