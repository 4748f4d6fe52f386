"""Errors that a user can act on. Each message is one line that names the cause."""


class RfmError(Exception):
    """The work cannot go on. The command line exits with 1."""


class SettingsError(RfmError, ValueError):
    """A setting cannot work. The command line exits with 2."""


class InputError(RfmError, ValueError):
    """The input as a whole cannot be read. One bad record is a rejection, never this."""


class ReaderLeft(Exception):
    """Whoever read standard output, such as `head`, has had enough. That is no failure."""


class Foreign(RfmError):
    """Bytes where a stored record should be are damaged, or were written by something else."""
