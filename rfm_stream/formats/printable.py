"""Makes a user's text safe for a terminal or a log."""


def printable(text: str) -> str:
    r"""Write each character that cannot be printed as its escape.

    >>> print(printable("pump é\n\x1b[31m"))
    pump é\n\x1b[31m
    """
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
