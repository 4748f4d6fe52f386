"""A user's text, made safe for a terminal or a log."""


def printable(text: str) -> str:
    r"""
    >>> print(printable("pump é\n\x1b[31m"))
    pump é\n\x1b[31m
    """
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)
