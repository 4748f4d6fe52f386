"""The saved results that rows are scored against."""

import io
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import msgpack

from rfm_stream.errors import InputError
from rfm_stream.formats.text import decode_text
from rfm_stream.library.result import Result

Models = Mapping[str | None, Result]
_MSGPACK_MAPS = frozenset([*range(0x80, 0x90), 0xDE, 0xDF])


def read_models(path: str) -> Models:
    """The last result of each key in a file of JSON, JSON lines or msgpack."""
    try:
        data = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the model {path}: {error.strerror}") from error
    try:
        binary = bool(data) and data[0] in _MSGPACK_MAPS
        documents = msgpack.Unpacker(io.BytesIO(data)) if binary else _json_documents(data, path)
        last = {each.get("key") if isinstance(each, dict) else None: each for each in documents}
        models = {key: Result.from_dict(fields) for key, fields in last.items()}
    except (ValueError, TypeError, RecursionError, msgpack.UnpackException) as error:
        raise InputError(f"{path} is not a saved result: {error}") from error
    if not models:
        raise InputError(f"{path} holds no result")
    return models


def _json_documents(data: bytes, path: str) -> Iterator[Any]:
    text, at, decoder = decode_text(data, path), 0, json.JSONDecoder()
    while (at := json.decoder.WHITESPACE.match(text, at).end()) < len(text):  # type: ignore[attr-defined]
        document, at = decoder.raw_decode(text, at)
        yield from document if isinstance(document, list) else [document]
