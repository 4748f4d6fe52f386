"""Compiled readers of messages whose like the reference path has read before."""
