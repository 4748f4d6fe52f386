"""Makes flags of the settings' fields, and settings of flags, variables and a TOML file.

An option is declared once, as a field of a settings class. `table.py` lists those fields,
`flags.py` gives them to a command, and `resolving.py` builds the settings from what the user gave.
"""

from rfm_stream.cli.options.flags import WATCHING, with_settings
from rfm_stream.cli.options.resolving import resolve
from rfm_stream.cli.options.table import OPTIONS, READING, SCORING

__all__ = ["OPTIONS", "READING", "SCORING", "WATCHING", "resolve", "with_settings"]
