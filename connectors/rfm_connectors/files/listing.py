"""Lists the files that a folder or a glob stands for, in the order in which they are read."""

import glob
import re
from collections.abc import Collection
from pathlib import Path

from rfm_stream.errors import InputError
from rfm_stream.formats.codec_table import FORMATS

_SUFFIXES = {*FORMATS, "tsv", "jsonl", "ndjson", "pq", "parq", "xlsx", "xls", "ods", "lp"}
_COMPRESSED = re.compile(r"\.(gz|bz2|xz)$")
# Spark starts the names of its bookkeeping with an underscore, and Excel with a tilde.
_HIDING_PREFIXES = ".", "_", "~"
_JOURNAL_ENDINGS = "-wal", "-shm", "-journal"  # of the files that SQLite keeps beside its own


def files_of(path: Path, outputs: Collection[Path]) -> list[Path]:
    """List the input's files, without the run's own `outputs`, which may lie among them."""
    if path.is_dir():
        files = _data_files(path)
        lack = "holds no CSV, Parquet or like file: name others by a glob, as in 'FOLDER/*.txt'"
    elif not path.exists() and glob.has_magic(str(path)):
        files = _matching_files(str(path))
        lack = "matches no file"
    else:
        return [path]

    ours = set()
    for output in outputs:
        resolved = str(output.resolve())
        ours.add(resolved)
        ours.update(resolved + ending for ending in _JOURNAL_ENDINGS)
    files = [file for file in dict.fromkeys(files) if str(file.resolve()) not in ours]
    if not files:
        raise InputError(f"{path} {lack}")
    return sorted(files, key=_natural_order)


def _matching_files(pattern: str) -> list[Path]:
    """List the files that a glob matches, and the data files in the folders that it matches."""
    files = []
    for name in glob.glob(pattern, recursive=True):  # noqa: PTH207
        match = Path(name)
        if match.name.startswith("_"):
            continue
        if match.is_dir():
            files += _data_files(match)
        else:
            files.append(match)
    return files


def _data_files(folder: Path) -> list[Path]:
    """List the files under a folder that are not hidden, and whose suffix is of a known format."""
    files = []
    for path in folder.rglob("*"):
        is_hidden = any(
            part.startswith(_HIDING_PREFIXES) for part in path.relative_to(folder).parts
        )
        plain_name = _COMPRESSED.sub("", path.name.lower())
        _, _, suffix = plain_name.rpartition(".")
        if not is_hidden and suffix in _SUFFIXES and path.is_file():
            files.append(path)
    return files


def _natural_order(path: Path) -> tuple[list[str | int], str]:
    """Give a sort key by which part-2 comes before part-10."""
    text = path.as_posix()
    pieces = re.split(r"([0-9]+)", text)  # every second piece is a number
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)], text
