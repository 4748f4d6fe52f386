"""Names the columns of `Messages.spans`, in which a file's records are marked out."""

POSITION, VALUE_START, VALUE_END, KEY_START, KEY_END = range(5)
SPAN_COLUMNS = 5
VALUE_BOUNDS = slice(VALUE_START, VALUE_END + 1)
