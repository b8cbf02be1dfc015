"""Converts a caller's frame to Flight messages.

A job's id is a hash of its inputs' bytes. So the messages must depend on a frame's values, and not on its chunks, its
dictionaries or the library that holds it.
"""

import sys
from collections.abc import Iterator
from typing import Any, Protocol, TypeAlias, runtime_checkable

import pyarrow as pa

from backsight._errors import InvalidInputError

MESSAGE_ROWS = 1 << 16
MESSAGE_BYTES = 4 << 20


@runtime_checkable
class ArrowStream(Protocol):
    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


class LazyFrame(Protocol):
    def collect(self) -> Any: ...


Frame: TypeAlias = ArrowStream | LazyFrame
"""A pyarrow table, batch or reader, a Polars frame (lazy too), a pandas frame, or any other Arrow stream."""


def to_table(frame: Frame, name: str) -> pa.Table:
    """All of a frame's rows. `name` is what errors call it."""
    # If a library was never imported, the frame cannot be one of its own, so there is no need to import it.
    pandas, polars = sys.modules.get("pandas"), sys.modules.get("polars")
    try:
        if pandas and isinstance(frame, pandas.DataFrame):
            # A named pandas index is data. An unnamed one only numbers the rows.
            return pa.Table.from_pandas(frame, preserve_index=any(level is not None for level in frame.index.names))
        if polars and isinstance(frame, polars.LazyFrame):
            frame = frame.collect()
        if polars and isinstance(frame, polars.DataFrame) and polars.Object in frame.dtypes:
            # Polars would export Python objects as their memory addresses, in a binary column.
            column = frame.columns[frame.dtypes.index(polars.Object)]
            raise InvalidInputError(f"{name} cannot be read as Arrow: column {column} holds Python objects")
        if isinstance(frame, ArrowStream):
            return pa.RecordBatchReader.from_stream(frame).read_all()
    except (pa.ArrowException, OverflowError) as error:
        raise InvalidInputError(f"{name} cannot be read as Arrow: {'; '.join(map(str, error.args))}") from None
    raise TypeError(f"{name} must be an Arrow, Polars or pandas frame, not {type(frame).__name__}")


def plain_schema(table: pa.Table) -> pa.Schema:
    """The schema of the table's messages: no metadata, and one type for each kind of value."""
    return _schema(table, decoded=True)


def messages(table: pa.Table) -> Iterator[pa.RecordBatch]:
    """The rows, in batches of at most `MESSAGE_BYTES`. Only a batch of one row may be larger."""
    # A Polars categorical is a dictionary of string views, which Arrow cannot decode in one cast.
    halfway, plain = _schema(table, decoded=False), plain_schema(table)
    for start in range(0, table.num_rows, MESSAGE_ROWS):
        chunks = table.slice(start, MESSAGE_ROWS).to_batches()
        yield from _halved([chunk.cast(halfway).cast(plain) for chunk in chunks])


def _halved(chunks: list[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    # Copy even a single chunk. A slice would be padded with bytes of neighbouring rows, which would change a job's id.
    batch = pa.concat_batches(chunks)  # type: ignore[attr-defined]
    if batch.num_rows == 1 or pa.ipc.get_record_batch_size(batch) <= MESSAGE_BYTES:
        yield batch
    else:
        half = batch.num_rows // 2
        yield from _halved([batch.slice(0, half)])
        yield from _halved([batch.slice(half)])


def _schema(table: pa.Table, decoded: bool) -> pa.Schema:
    """The schema without views and, if `decoded`, without dictionaries. A slice of either is sent with all values."""

    def plain(kind: pa.DataType) -> Any:
        if pa.types.is_dictionary(kind):
            return plain(kind.value_type) if decoded else pa.dictionary(kind.index_type, plain(kind.value_type))
        if kind in (pa.string(), pa.string_view()):
            return pa.large_string()
        if kind in (pa.binary(), pa.binary_view()):
            return pa.large_binary()
        if pa.types.is_list(kind) or pa.types.is_large_list(kind):
            return pa.large_list(plain(kind.value_type))
        if pa.types.is_struct(kind):
            return pa.struct([(field.name, plain(field.type)) for field in kind])
        return kind

    return pa.schema([(field.name, plain(field.type)) for field in table.schema])
