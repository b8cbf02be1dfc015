"""One table, as each kind of frame that the driver takes."""

import polars as pl
import pyarrow as pa


class Stream:
    """A frame of a library that the driver has never heard of."""

    def __init__(self, table):
        self.table = table

    def __arrow_c_stream__(self, requested_schema=None):
        return self.table.__arrow_c_stream__(requested_schema)


FRAMES = {
    "table": lambda table: table,
    "chunks": lambda table: pa.concat_tables([table.slice(0, 1), table.slice(1, 0), table.slice(1)]),
    "batch": lambda table: table.combine_chunks().to_batches()[0],
    "reader": lambda table: table.to_reader(max_chunksize=2),
    "polars": pl.DataFrame,
    "categorical": lambda table: pl.DataFrame(table).cast({pl.String: pl.Categorical}),
    "lazy": lambda table: pl.DataFrame(table).lazy(),
    "pandas": lambda table: table.to_pandas(integer_object_nulls=True),
    "stream": Stream,
}
