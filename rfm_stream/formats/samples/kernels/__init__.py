"""Kernels that make samples of messages whose like the reference path has read before.

The *reference path* is a format's library followed by `shaping.records`, and it has the last word.
The first message of each skeleton and series goes through it, traced, and what it did is written
down as a template, which a kernel then repeats. Property tests hold both paths to the same samples
and the same dead letters.
"""
