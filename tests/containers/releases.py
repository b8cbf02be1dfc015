"""Images of a node, from deploy/Dockerfile."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import bases
from programs import ROOT, build_image, docker, run

RELEASE_1 = "95b724f"


@dataclass(frozen=True)
class Release:
    image: str
    # The image's binary, copied out to be the client.
    binary: Path


def build(name: str, folder: Path, ready_binary: Path | None) -> Release:
    """Builds the Dockerfile. A ready binary takes the place of its build stage."""
    arguments = [f"BASE_IMAGE={bases.base()}"]
    if ready_binary is None:
        arguments += [f"RUST_IMAGE={bases.rust()}"]
    else:
        # BuildKit looks up the image of a stage even if it skips the stage.
        arguments += [f"RUST_IMAGE={bases.base()}", f"BINARY_IMAGE={binary_image(name, folder, ready_binary)}"]
    flags = [f"--build-arg={argument}" for argument in arguments]
    image = build_image(f"backsight-test/node:{name}", ROOT, "--file", ROOT / "deploy/Dockerfile", *flags)

    container = docker("create", image)
    try:
        docker("cp", f"{container}:/usr/local/bin/backsight", folder)
    finally:
        docker("rm", container)
    return Release(image, folder / "backsight")


def binary_image(name: str, folder: Path, binary: Path) -> str:
    context = folder / "context"
    context.mkdir()
    shutil.copy(binary, context / "backsight")
    (context / "Dockerfile").write_text("FROM scratch\nCOPY backsight /installed/bin/\n")
    return build_image(f"backsight-test/binary:{name}", context)


def release_1_binary() -> Path:
    """Compiles release 1, unless that has been done. It is not optimized, which saves most of the time."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "backsight" / RELEASE_1
    binary = folder / "backsight"
    if not binary.exists():
        source = folder / "source"
        source.mkdir(parents=True, exist_ok=True)
        run("git", "archive", "--output", source / "source.tar", RELEASE_1)
        run("tar", "--extract", "--file", "source.tar", cwd=source)
        variables = {
            "CARGO_TARGET_DIR": str(source / "target"),
            "CARGO_INCREMENTAL": "0",
            "CARGO_PROFILE_DEV_DEBUG": "false",
            "CARGO_PROFILE_DEV_STRIP": "true",
        }
        run("cargo", "build", "--locked", "--bin", "backsight", variables=variables, cwd=source)
        (source / "target/debug/backsight").rename(binary)
        shutil.rmtree(source)
    return binary
