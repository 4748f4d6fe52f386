"""Reads the saved results that rows are scored against."""

import io
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import msgpack

from rfm_stream.errors import InputError
from rfm_stream.formats.text import decode_text
from rfm_stream.library.result import Result
from rfm_stream.shaping.times import read_time
from rfm_stream.shaping.windowing.phase import Phase

Models = Mapping[str | None, Result]  # by key
_MSGPACK_MAPS = frozenset([*range(0x80, 0x90), 0xDE, 0xDF])  # the bytes that a map can begin with
_JSON_TOKEN = re.compile(r"[^ \t\n\r]")


def read_models(path: str) -> Models:
    """Read the last result of each key in a file of JSON, JSON lines or msgpack."""
    try:
        data = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the model {path}: {error.strerror}") from error

    try:
        latest = {}
        for document in _documents(data, path):
            # What is no mapping is kept too, so that `from_dict` says what is wrong with it.
            key = document.get("key") if isinstance(document, dict) else None
            latest[key] = document
        models = {key: Result.from_dict(fields) for key, fields in latest.items()}
    except (ValueError, TypeError, RecursionError, msgpack.UnpackException) as error:
        raise InputError(f"{path} is not a saved result: {error}") from error
    if not models:
        raise InputError(f"{path} holds no result")
    return models


def model_phase(model: Result, every: int) -> Phase | None:
    """Return where a model's curves begin, if it was made from a series with times."""
    if "phase" in model:
        return Phase.from_field(model["phase"])
    # An earlier release stated no phase, but its `time` is that of a whole window's last point.
    is_short = any(note.startswith("short of") for note in model.fields.get("notes", ()))
    if not isinstance(model.fields.get("time"), str) or is_short:
        return None
    return Phase.beginning_at(read_time(model["time"]) + every, every)


def _documents(data: bytes, path: str) -> Iterable[Any]:
    if data and data[0] in _MSGPACK_MAPS:
        return msgpack.Unpacker(io.BytesIO(data))
    return _json_documents(decode_text(data, path))


def _json_documents(text: str) -> Iterator[Any]:
    """Yield the documents that follow each other in a text. A list stands for its items."""
    decoder = json.JSONDecoder()
    end = 0
    while token := _JSON_TOKEN.search(text, end):
        document, end = decoder.raw_decode(text, token.start())
        if isinstance(document, list):
            yield from document
        else:
            yield document
