"""The wheel, and the package without its extra."""

import subprocess
import sys
import venv
from collections.abc import Callable
from importlib.metadata import distribution
from pathlib import Path
from zipfile import ZipFile

import backsight

PROJECT = Path(__file__).parents[1]

WITHOUT_THE_EXTRA = """
import sys
sys.modules.update(numpy=None, polars=None, pandas=None)
from backsight import *
import backsight, backsight.netting
print(connect().sql("SELECT ? AS n", [1]).to_dicts())
try:
    backsight.load_index_bundle
except ImportError as error:
    print(error)
"""

A_JOB = """
import importlib.util, sys
import pyarrow as pa
import backsight
from backsight import netting as n
print(backsight.__file__.startswith(sys.prefix), importlib.util.find_spec("numpy"))
ledger = pa.table({"invoice": ["a", "b", "a"], "amount": ["10.00", "7.50", "-10.00"]})
plan = n.plan("amount", n.agg_net("invoice", n.rel_tol(0, 0)), columns=[n.key("invoice"), n.amount("amount")])
print(sorted((group["size"], group["net"]) for group in n.net(ledger, plan).groups.to_dicts()))
"""


def test_the_wheel_installs_into_a_clean_environment_and_runs_a_job(
    nodes: list[str], python: Callable[..., str], tmp_path: Path
) -> None:
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, PROJECT)
    venv.create(tmp_path / "clean")
    [packages] = tmp_path.glob("clean/lib/*/site-packages")
    # The one dependency is linked in, so that pip needs no network. It would fail at any other.
    pyarrow = distribution("pyarrow")
    for name in {file.parts[0] for file in pyarrow.files or []} - {".."}:
        (packages / name).symlink_to(str(pyarrow.locate_file(name)))
    [wheel], clean = tmp_path.glob("*.whl"), tmp_path / "clean/bin/python"
    pip = [sys.executable, "-I", "-m", "pip", "--isolated", "--disable-pip-version-check", "--python", clean]
    subprocess.run([*pip, "install", "--quiet", "--no-index", wheel], check=True, timeout=120)

    environment = {"BACKSIGHT_SERVER": nodes[0]}
    printed = subprocess.check_output([clean, "-IBc", A_JOB], cwd=tmp_path, env=environment, text=True, timeout=120)
    assert printed.splitlines() == ["True None", "[(1, 750), (2, 0)]"]


def test_the_wheel_has_the_sources_the_header_and_one_dependency(python, tmp_path):
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, PROJECT)
    name, source = f"backsight-{backsight.__version__}", PROJECT / "src"
    with ZipFile(tmp_path / f"{name}-py3-none-any.whl") as wheel:
        packed = {path for path in wheel.namelist() if not path.startswith(f"{name}.dist-info/")}
        metadata = wheel.read(f"{name}.dist-info/METADATA").decode().splitlines()
    modules = {path.relative_to(source).as_posix() for path in source.rglob("*.py")}
    assert packed == modules | {"backsight/py.typed", "backsight/include/backsight_oppset.h"}
    required = [line for line in metadata if line.startswith("Requires-Dist") and "extra == 'oppset'" not in line]
    assert [line.partition(">=")[0] for line in required] == ["Requires-Dist: pyarrow"]


def test_the_driver_has_the_version_of_the_server():
    assert f'\nversion = "{backsight.__version__}"\n' in (PROJECT.parents[1] / "Cargo.toml").read_text()


def test_only_oppset_needs_the_extra(db, python):
    assert python("-c", WITHOUT_THE_EXTRA).splitlines() == [
        "[{'n': 1}]",
        "backsight.oppset needs numpy: install backsight with its extra, backsight[oppset]",
    ]
