"""How a caller names a snapshot."""

from datetime import datetime
from typing import TypeAlias

from backsight._errors import InvalidInputError

Snapshot: TypeAlias = int | datetime | str
"""A logseq, or a time, which means the last commit at or before it. A time without a zone is in UTC."""


def snapshot_text(snapshot: Snapshot | None) -> str | None:
    if snapshot is None:
        return None
    text = snapshot.isoformat() if isinstance(snapshot, datetime) else str(snapshot)
    # gRPC would fail obscurely on a header with any other character.
    if not (text.isascii() and text.isprintable()):
        raise InvalidInputError(f"the snapshot {text!r} is neither a logseq nor a time")
    return text
