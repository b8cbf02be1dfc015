"""The nodes of `tests/clients`, and a scripted one for what a real node does only by accident."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from clients.conftest import nodes, table  # noqa: F401
from scripted import ScriptedNode

import backsight
from backsight import _cluster


@pytest.fixture(autouse=True)
def isolated(monkeypatch):
    """No test reads the settings of whoever runs it, or waits long between retries."""
    for name in [name for name in os.environ if name.startswith("BACKSIGHT_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(_cluster, "PAUSES", (0, 0.01, 0.01))


@pytest.fixture
def db(nodes, isolated, monkeypatch):  # noqa: F811
    """A connection to the real nodes, which are the default ones too."""
    monkeypatch.setenv("BACKSIGHT_SERVER", nodes[0])
    with backsight.connect() as connection:
        yield connection


@pytest.fixture
def newest(db):
    return lambda: db.sql("SELECT 1").snapshot


@pytest.fixture
def scripted():
    """Starts a `ScriptedNode`."""
    started = []

    def start(**script):
        started.append(ScriptedNode(**script))
        return started[-1]

    yield start
    for node in started:
        node.shutdown()


@pytest.fixture
def python(tmp_path):
    """Runs another Python that can import the driver, and returns what it prints."""

    def run(*arguments):
        environment = os.environ | {"PYTHONPATH": str(Path(backsight.__file__).parents[1])}
        command = [sys.executable, "-B", *arguments]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True, timeout=120)

    return run
