import os
from pathlib import Path

import pytest

from .judge import started

TARGET = Path(os.environ.get("CARGO_TARGET_DIR", Path(__file__).resolve().parents[2] / "target"))
BINARY = Path(os.environ.get("BACKSIGHT_BINARY", TARGET / "debug/backsight")).resolve()


@pytest.fixture(scope="session")
def judge():
    with started(BINARY) as judge:
        yield judge
