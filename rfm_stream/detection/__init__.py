"""Finds incidents in the rows of many keys. docs/methods/incidents.md gives the method.

`kernels/` scores each cell and learns from it, `announcing` makes incidents of the scores, and
`detector` joins the two. Nothing here reads a clock or does I/O, but for loading `rule.json`.
"""
