"""The options, the images and the clusters."""

from collections.abc import Iterator
from pathlib import Path

import pytest
import releases
from cluster import Cluster, running
from orders import Orders
from releases import Release


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--binary", type=Path, help="a ready binary, in place of the Dockerfile's build stage")
    parser.addoption("--old-binary", type=Path, help=f"a ready binary of commit {releases.RELEASE_1}")
    parser.addoption("--soak-seconds", type=int, default=60, help="for how long the soak begins new mistakes")


@pytest.fixture(scope="session")
def current(pytestconfig: pytest.Config, tmp_path_factory: pytest.TempPathFactory) -> Release:
    return releases.build("current", tmp_path_factory.mktemp("current"), pytestconfig.getoption("binary"))


@pytest.fixture(scope="session")
def release_1(pytestconfig: pytest.Config, tmp_path_factory: pytest.TempPathFactory) -> Release:
    binary = pytestconfig.getoption("old_binary") or releases.release_1_binary()
    return releases.build("release-1", tmp_path_factory.mktemp("release-1"), binary)


@pytest.fixture(scope="session")
def orders() -> Orders:
    return Orders("orders", 12_000)


@pytest.fixture
def cluster(tmp_path: Path, current: Release, orders: Orders) -> Iterator[Cluster]:
    """With the settings that are shipped, and the table `orders`."""
    with running(tmp_path, current) as cluster:
        orders.import_through(cluster.client(*cluster.nodes), tmp_path)
        yield cluster
