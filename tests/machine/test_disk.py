"""The command on a disk that is full, cannot sync, or makes no hard links."""

import os
import random
import subprocess
from pathlib import Path

import pytest
from clients.conftest import BINARY


@pytest.fixture
def broken(tmp_path):
    library = tmp_path / "broken_disk.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, Path(__file__).with_name("broken_disk.c")], check=True)

    def run(fault, *arguments):
        env = {"LD_PRELOAD": str(library), "BROKEN": fault, "BACKSIGHT_DATA": "store"}
        return subprocess.run([BINARY, *arguments], cwd=tmp_path, env=env, capture_output=True, check=False, text=True)

    return run


def test_a_commit_whose_sync_fails_once_is_not_acknowledged(broken):
    assert broken("nothing", "sql", "CREATE TABLE t (n BIGINT)").returncode == 0
    done = broken("first-sync", "sql", "INSERT INTO t VALUES (1)")
    assert (done.returncode, done.stdout) == (1, "")
    assert "cannot be synced" in done.stderr and "the log shows whether" in done.stderr
    assert broken("nothing", "verify").returncode == 0


def test_a_file_system_without_hard_links_is_refused_by_name(broken):
    done = broken("links", "init")
    assert done.returncode == 2 and "hard links" in done.stderr and "NFS" in done.stderr
    assert broken("nothing", "init").returncode == 0


FILL_AND_FREE = """
mount -t tmpfs -o size=12m small disk
export BACKSIGHT_DATA=disk/store
free() { df -k --output=avail disk | tail -1; }
"$1" import t rows.csv
before=$(free)
if "$1" import u rows.csv rows.csv rows.csv 2> error; then exit 1; fi
grep "disk is full" error
(( $(free) == before ))

cat /dev/zero > disk/filling || (( $(free) == 0 ))
if "$1" sql "INSERT INTO t VALUES ('x')"; then exit 1; fi
"$1" sql "SELECT count(*) FROM t"
"$1" compact
for command in "sql|DROP TABLE t" "expire|--before=2" "compact|--grace=0"; do
  cat /dev/zero >> disk/filling || (( $(free) == 0 ))
  "$1" "${command%|*}" "${command#*|}"
done
"$1" sql "CREATE TABLE v AS SELECT * FROM range(1000)"
"$1" verify
"""


def test_a_failed_import_gives_its_space_back_and_a_full_store_can_be_freed(tmp_path):
    own_mounts = ["unshare", "--map-root-user", "--mount"]
    if subprocess.run([*own_mounts, "true"], capture_output=True, check=False).returncode != 0:
        pytest.skip("a small disk cannot be mounted here")
    noise = random.Random(1)
    (tmp_path / "rows.csv").write_text("text\n" + "".join(f"x{noise.randbytes(50).hex()}\n" for _ in range(20_000)))
    (tmp_path / "disk").mkdir()
    script = [*own_mounts, "bash", "-eux", "-c", FILL_AND_FREE, "bash", BINARY]
    done = subprocess.run(
        script, cwd=tmp_path, env={"PATH": os.environ["PATH"]}, capture_output=True, check=False, text=True
    )
    assert done.returncode == 0, done.stderr
