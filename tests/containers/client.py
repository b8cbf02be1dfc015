"""The `backsight` command, as a user on the host runs it."""

import subprocess
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

# Seconds after which something is taken to hang.
PATIENCE = 180


@dataclass(frozen=True)
class Client:
    binary: Path
    # The nodes to call, the token and the authority.
    variables: Mapping[str, str]

    def call(self, *arguments: str | Path, stdin: str = "", seconds: float = PATIENCE) -> bytes:
        """Returns the output of a command that must succeed."""
        command = [self.binary, *arguments]
        done = subprocess.run(
            command, env=self.variables, input=stdin.encode(), capture_output=True, timeout=seconds, check=False
        )
        assert done.returncode == 0, f"{arguments} ended with {done.returncode}: {done.stderr.decode()}"
        return done.stdout

    def row(self, query: str, seconds: float = PATIENCE) -> list[int]:
        """The answer to a query that gives one row of integers."""
        _, row = self.call("sql", query, seconds=seconds).decode().splitlines()
        return [int(cell) for cell in row.split(",")]

    def expect(self, query: str, expected: list[int], seconds: float = PATIENCE) -> None:
        row = self.row(query, seconds)
        assert row == expected, f"{query} gave {row}, and not {expected}"

    def attempt(self, *arguments: str | Path, seconds: float = PATIENCE) -> subprocess.CompletedProcess[str]:
        """Runs a command that should fail. Its output may be endless, so it is thrown away."""
        command = [self.binary, *arguments]
        return subprocess.run(
            command,
            env=self.variables,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            timeout=seconds,
            check=False,
        )

    def start(self, *arguments: str) -> subprocess.Popen[bytes]:
        command = [str(self.binary), *arguments]
        return subprocess.Popen(command, env=self.variables, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
