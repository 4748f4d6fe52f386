"""The files that a folder or a glob stands for, in the order in which they are read."""

import glob
import re
from collections.abc import Collection
from pathlib import Path

from rfm_stream.errors import InputError
from rfm_stream.formats.codec_table import FORMATS

_SUFFIXES = {*FORMATS, "tsv", "jsonl", "ndjson", "pq", "parq", "xlsx", "xls", "ods", "lp"}
_PACKED = re.compile(r"\.(gz|bz2|xz)$")


def files_of(path: Path, own: Collection[Path]) -> list[Path]:
    """`own` are the run's outputs, which may lie among its input. A file stands for itself."""
    if path.is_dir():
        found = _data_files(path)
        lack = "holds no CSV, Parquet or like file: name others by a glob, as in 'FOLDER/*.txt'"
    elif not path.exists() and glob.has_magic(str(path)):
        matches = map(Path, glob.glob(str(path), recursive=True))  # noqa: PTH207
        visible = (each for each in matches if not each.name.startswith("_"))
        found = [
            file for each in visible for file in (_data_files(each) if each.is_dir() else [each])
        ]
        lack = "matches no file"
    else:
        return [path]
    # SQLite keeps its journal beside its file.
    ours = {f"{each.resolve()}{end}" for each in own for end in ("", "-wal", "-shm", "-journal")}
    found = [each for each in dict.fromkeys(found) if str(each.resolve()) not in ours]
    if not found:
        raise InputError(f"{path} {lack}")
    return sorted(found, key=_natural_order)


def _data_files(folder: Path) -> list[Path]:
    """Spark starts the names of its bookkeeping with an underscore, and Excel with a tilde."""
    return [
        each
        for each in folder.rglob("*")
        if not any(part.startswith((".", "_", "~")) for part in each.relative_to(folder).parts)
        and _PACKED.sub("", each.name.lower()).rpartition(".")[2] in _SUFFIXES
        and each.is_file()
    ]


def _natural_order(path: Path) -> tuple[list[str | int], str]:
    """part-2 comes before part-10."""
    pieces = re.split(r"([0-9]+)", path.as_posix())
    return [int(piece) if at % 2 else piece for at, piece in enumerate(pieces)], path.as_posix()
