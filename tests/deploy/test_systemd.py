"""The systemd unit."""

import re
import shlex
import shutil
import signal
import subprocess
from pathlib import Path

from clients.conftest import BINARY
from plain import (
    DEPLOY,
    PATIENCE,
    Secrets,
    assert_is_one_cluster,
    commands,
    passes,
    replaced,
    seconds,
    started,
    tool,
    variables,
)

FILE = DEPLOY / "systemd/backsight.service"


def values(key: str) -> list[str]:
    return re.findall(rf"^{key}=(.*)$", FILE.read_text().replace("\\\n", " "), re.MULTILINE)


COMMAND = shlex.split(values("ExecStart")[0])
ENVIRONMENT = variables(values("Environment"))


def test_systemd_finds_nothing_wrong(tmp_path: Path) -> None:
    # It wants the program to be there.
    (tmp_path / FILE.name).write_text(FILE.read_text().replace(COMMAND[0], str(BINARY)))
    said = passes(tool("systemd-analyze"), "verify", tmp_path / FILE.name)
    # A setting that it cannot read only earns a warning, and it also speaks of the machine's own units.
    assert FILE.name not in said


def test_systemd_rates_the_exposure_at_most_2_of_10() -> None:
    assert "Overall exposure" in passes(tool("systemd-analyze"), "security", "--offline=true", "--threshold=20", FILE)


def test_a_node_has_time_to_drain() -> None:
    assert seconds(*values("TimeoutStopSec")) > seconds(ENVIRONMENT["BACKSIGHT_DRAIN"])


def stand_ins(folder: Path) -> dict[str, str]:
    [state] = values("StateDirectory")
    return {
        "${CREDENTIALS_DIRECTORY}": str(folder / "credentials"),
        f"/var/lib/{state}": str(folder),
        "/var/tmp": str(folder),
        ENVIRONMENT["BACKSIGHT_LISTEN"]: "127.0.0.1:0",
    }


def test_the_node_starts_stops_on_its_signal_and_keeps_its_store(tmp_path: Path) -> None:
    [[_, _, folder, *hosts]] = commands("systemd", "sudo deploy/make-secrets")
    secrets = Secrets.make(tmp_path / "etc", *hosts)
    (tmp_path / "credentials").mkdir()
    for name, path in (credential.split(":") for credential in values("LoadCredential")):
        shutil.copy(secrets.folder / Path(path).relative_to(folder), tmp_path / "credentials" / name)

    with started(COMMAND, ENVIRONMENT, stand_ins(tmp_path), secrets, tmp_path) as node:
        assert_is_one_cluster([node])
        assert node.stop(signal.Signals[values("KillSignal")[0]]) == 0
    assert [line["message"] for line in node.logged()][-1] == "stopping"
    with started(COMMAND, ENVIRONMENT, stand_ins(tmp_path), secrets, tmp_path) as node:
        assert node.call("read", "sql", "SELECT count(*) AS n FROM artifacts") == "n\n5\n"


def test_a_bad_token_file_ends_the_node_with_the_status_that_is_not_restarted(tmp_path: Path) -> None:
    (Secrets.make(tmp_path / "credentials").folder / "tokens").write_text("reader abc\n")
    here = stand_ins(tmp_path)
    command = [BINARY, *(replaced(argument, here) for argument in COMMAND[1:])]
    environment = {name: replaced(value, here) for name, value in ENVIRONMENT.items()}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=PATIENCE, check=False)
    assert [str(done.returncode)] == values("RestartPreventExitStatus") and "line 1" in done.stderr
