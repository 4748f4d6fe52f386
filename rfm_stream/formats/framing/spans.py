"""Passes on the columns of `Messages.spans` to `formats.samples`. They are named in `blocks`."""

from rfm_stream.blocks import KEY_END, KEY_START, POSITION, VALUE_END, VALUE_START

__all__ = ["KEY_END", "KEY_START", "POSITION", "VALUE_END", "VALUE_START"]
