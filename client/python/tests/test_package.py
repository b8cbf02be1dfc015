"""The wheel, and the package without its extra."""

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
