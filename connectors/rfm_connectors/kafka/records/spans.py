"""The names of the columns of `Messages.spans`."""

POSITION = 0
VALUE_START = 1
VALUE_END = 2
KEY_START = 3
KEY_END = 4
SPAN_COLUMNS = 5
