"""Rows from a node."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pyarrow as pa

from backsight._errors import ServerError

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl


class Result:
    """Rows in memory, and the snapshot that they are from.

    A library that takes Arrow streams, such as DuckDB, takes a result as it is.
    """

    def __init__(self, table: pa.Table, snapshot: int | None) -> None:
        if snapshot is None:
            raise ServerError("the node did not say which snapshot it read")
        self._table = table
        self.snapshot: int = snapshot
        """The logseq that was read, or that a write or a job committed."""

    def to_arrow(self) -> pa.Table:
        return self._table

    def to_polars(self) -> pl.DataFrame:
        """A JSON column, such as `attrs`, is a string, since Polars has no functions for Arrow's JSON type."""
        import polars as pl

        fields = [(field.name, pa.string() if field.type == pa.json_() else field.type) for field in self._table.schema]
        return pl.DataFrame(self._table.cast(pa.schema(fields)))

    def to_pandas(self) -> pd.DataFrame:
        """Integers take pandas' nullable types, since a float would round a large id in a column with a null."""
        import pandas as pd

        nullable: dict[pa.DataType, Any] = {
            pa.int32(): pd.Int32Dtype(),
            pa.int64(): pd.Int64Dtype(),
            pa.uint64(): pd.UInt64Dtype(),
        }
        return self._table.to_pandas(types_mapper=nullable.get)

    def to_dicts(self) -> list[dict[str, Any]]:
        """One dict of Python values for each row."""
        return self._table.to_pylist()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._table.__arrow_c_stream__(requested_schema)  # type: ignore[no-untyped-call]

    def __len__(self) -> int:
        return self._table.num_rows

    def __repr__(self) -> str:
        return f"<Result: {len(self)} rows of ({', '.join(self._table.column_names)}) at snapshot {self.snapshot}>"
