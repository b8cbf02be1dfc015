"""JSON, as the driver sends it."""

import json
import operator
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

Document: TypeAlias = Mapping[str, Any] | str | os.PathLike[str]
"""A JSON object: as a mapping, as its text, or as the path of its file."""


def given(**fields: object) -> dict[str, Any]:
    """The fields that are not None. The node has the defaults of the rest."""
    return {name: value for name, value in fields.items() if value is not None}


def dumps(fields: Mapping[str, Any]) -> str:
    return json.dumps(fields, default=_plain, allow_nan=False)


def text_of(document: Document) -> str:
    if isinstance(document, Mapping):
        return dumps(document)
    if isinstance(document, str) and document.lstrip().startswith("{"):
        return document
    return Path(document).read_text(encoding="utf-8-sig")


def _plain(value: Any) -> object:
    """Converts what `json` cannot encode: other mappings to dicts, and NumPy integers to Python integers."""
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "__index__"):
        return operator.index(value)
    raise TypeError(f"JSON has no form for {value!r}")
