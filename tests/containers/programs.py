"""Finds and runs the programs that the tests need."""

import os
import shutil
import subprocess
from collections.abc import Mapping
from functools import cache
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


class ProgramError(Exception):
    """A program is missing, or it failed."""


def run(*command: str | Path, variables: Mapping[str, str] | None = None, cwd: Path = ROOT) -> str:
    """Returns the standard output of a command that must succeed."""
    if shutil.which(command[0]) is None:
        raise ProgramError(f"{command[0]} is not installed; docs/operations.md lists what these tests need")
    environment = {**os.environ, **(variables or {})}
    done = subprocess.run(
        command, env=environment, cwd=cwd, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False
    )
    if done.returncode != 0:
        words = " ".join(map(str, command))
        raise ProgramError(f"`{words}` ended with {done.returncode}:\n{done.stdout[-4000:]}{done.stderr[-4000:]}")
    return done.stdout


def succeeds(*command: str | Path, variables: Mapping[str, str] | None = None) -> bool:
    try:
        run(*command, variables=variables)
    except ProgramError:
        return False
    return True


def docker(*arguments: str | Path) -> str:
    return run("docker", *arguments).strip()


@cache
def compose_command() -> list[str]:
    return ["docker", "compose"] if succeeds("docker", "compose", "version") else ["docker-compose"]


@cache
def buildkit_client() -> str:
    """The first `docker` on the path that can use BuildKit. Since version 23, that takes the plugin buildx."""
    for folder in os.get_exec_path():
        client = shutil.which("docker", path=folder)
        if client and (succeeds(client, "buildx", "version") or int(run(client, "-v").split()[2].split(".")[0]) < 23):
            return client
    raise ProgramError("the Dockerfile needs BuildKit; install Docker with its plugin buildx")


def build_image(tag: str, context: Path, *flags: str | Path) -> str:
    run(buildkit_client(), "build", "--tag", tag, *flags, context, variables={"DOCKER_BUILDKIT": "1"})
    return tag
