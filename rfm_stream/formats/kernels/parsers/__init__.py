"""One compiled parser for each format, which splits messages into a table of fields.

A parser knows nothing of columns or series. `table` describes what it writes, and `running` calls
the right one, so that only the parser of the format in use is ever compiled.
"""
