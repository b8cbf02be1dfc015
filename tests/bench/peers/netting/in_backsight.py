"""The two netting plans, run on an embedded store from a file to files."""

import json
from collections.abc import Mapping
from pathlib import Path

from peers.bench import Bench
from peers.command import backsight
from peers.race import Trial

TOLERANCE_BPS = 10
WINDOW_DAYS = 30
PENALTY = 1_000

_COLUMNS = {"entity": "key", "partner": "key", "booked": "date", "amount": "amount", "invoice": "key", "note": "text"}
_TOLERANCE = {"bps": TOLERANCE_BPS, "floor": 1}
_STEPS = [
    {"op": "agg_net", "key": "invoice", "tol": _TOLERANCE},
    {"op": "exact"},
    {"op": "agg_net", "key": "booked", "tol": _TOLERANCE},
]

CASCADE = {"op": "partition", "by": "parties", "inner": {"op": "seq", "steps": _STEPS}}
FLOW = {"op": "flow", "day": "booked", "tokens": "note", "window": WINDOW_DAYS, "penalty": PENALTY}


def net(bench: Bench, ledger: Path, root: Mapping[str, object], folder: Path) -> Trial:
    """Leaves the outputs in `folder / "out"`."""
    plan = {
        "primary": "amount",
        "columns": [{"name": name, "kind": kind} for name, kind in _COLUMNS.items()],
        "derive": [{"name": "parties", "value": "pair_key(entity, partner)"}],
        "root": root,
    }
    (folder / "plan.json").write_text(json.dumps(plan))
    flags: list[str | Path] = ["--plan", folder / "plan.json", "--out", folder / "out", "--no-reports"]
    return backsight(bench, folder / "store", "net", ledger, *flags)


def summary(folder: Path, field: str) -> object:
    return json.loads((folder / "out/summary.json").read_text())[field]
