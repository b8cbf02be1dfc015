"""Tables of made-up orders, whose answers are known without asking a node."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from client import Client

DESKS = 200

# Each import makes at least one part, and the nodes share the parts out.
IMPORTS = 6


class Orders:
    """`id` counts from 0, and `desk` is `id % DESKS`. `ref` is 64 digits, and is unique."""

    def __init__(self, name: str, count: int) -> None:
        self.name = name
        self.count = count
        generator = np.random.default_rng(count)
        self.ids = np.arange(count)
        self.cents = generator.integers(1, 1000, count)
        # Each row's place in the order of `ref`.
        self.ranks = generator.permutation(count)

    def import_through(self, client: Client, folder: Path) -> None:
        file = folder / f"{self.name}.parquet"
        for number, ids in enumerate(np.array_split(self.ids, IMPORTS)):
            refs = pc.utf8_lpad(pa.array(self.ranks[ids]).cast(pa.string()), 64, "0")
            numbers = [pa.array(column) for column in [ids, ids % DESKS, self.cents[ids]]]
            pq.write_table(pa.table([*numbers, refs], names=["id", "desk", "cents", "ref"]), file)
            client.call("import", self.name, file, "--mode", "append" if number else "create")

    def check_total(self, client: Client, seconds: float) -> None:
        client.expect(f"SELECT count(*), sum(cents) FROM {self.name}", [self.count, int(self.cents.sum())], seconds)

    def check_join(self, client: Client) -> None:
        query = f"SELECT count(*), sum(a.cents * b.desk) FROM {self.name} a JOIN {self.name} b ON a.ref = b.ref"
        client.expect(query, [self.count, int((self.cents * (self.ids % DESKS)).sum())])

    def check_grouping(self, client: Client) -> None:
        groups = f"SELECT ref, sum(cents) AS total FROM {self.name} GROUP BY ref"
        client.expect(f"SELECT count(*), sum(total * total) FROM ({groups})", [self.count, int((self.cents**2).sum())])

    def check_sort(self, client: Client) -> None:
        output = client.call("sql", f"SELECT id, ref FROM {self.name} ORDER BY ref", "--format", "arrow")
        ids = pa.ipc.open_stream(output).read_all()["id"].to_numpy()
        assert np.array_equal(ids, np.argsort(self.ranks)), f"{self.name} did not come in the order of ref"
