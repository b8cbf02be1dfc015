"""The Dockerfile, and what it is given to build from."""

import re
import subprocess
import tomllib
from fnmatch import fnmatchcase
from pathlib import Path

from clients.conftest import BINARY
from plain import DEPLOY, MANUAL, PATIENCE, ROOT, Image, passes, tool

WORKSPACE = tomllib.loads((ROOT / "Cargo.toml").read_text())["workspace"]
DOCKERFILE = (DEPLOY / "Dockerfile").read_text()
RULES = [line for line in (ROOT / ".dockerignore").read_text().splitlines() if not line.startswith("#")]


def is_sent(file: Path) -> bool:
    """The last rule that matches a file, or a folder above it, decides."""
    paths = [path.as_posix() for path in [file, *file.parents[:-1]]]
    matching = [rule for rule in RULES if any(fnmatchcase(path, rule.removeprefix("!")) for path in paths)]
    return matching[-1].startswith("!")


def test_hadolint_finds_nothing() -> None:
    assert passes(tool("hadolint"), "--failure-threshold", "style", DEPLOY / "Dockerfile") == ""


def test_the_build_gets_every_crate_and_target() -> None:
    needed = [ROOT / name for name in ["Cargo.toml", "Cargo.lock", "LICENSE"]]
    for member in WORKSPACE["members"]:
        manifest = tomllib.loads((ROOT / member / "Cargo.toml").read_text())
        targets = [target for kind in ["bin", "test", "bench", "example"] for target in manifest.get(kind, [])]
        needed += [(ROOT / member / target["path"]).resolve() for target in targets if "path" in target]
        needed += [ROOT / member / "Cargo.toml", *(ROOT / member).glob("src/**/*.*"), *(ROOT / member).rglob("*.proto")]
    assert [file for file in needed if not is_sent(file.relative_to(ROOT))] == []


def test_the_build_gets_no_secret_and_no_store() -> None:
    private = ["deploy/compose/secrets/tokens", "server/secrets/ca.key", "server/backsight-data/log/0", ".git/config"]
    assert [file for file in private if is_sent(Path(file))] == []


def test_the_compiler_is_new_enough_and_the_tag_is_the_version() -> None:
    [compiler] = re.findall(r"ARG RUST_IMAGE=rust:1\.(\d+)", DOCKERFILE)
    assert int(compiler) >= int(WORKSPACE["package"]["rust-version"].split(".")[1])
    texts = DOCKERFILE + MANUAL + (DEPLOY / "kubernetes/nodes.yaml").read_text()
    assert set(re.findall(r"backsight:(\d+\.\d+\.\d+)", texts)) == {WORKSPACE["package"]["version"]}


def test_the_user_is_a_number_and_not_root() -> None:
    assert all(int(number) > 0 for number in Image.read().user.split(":"))


def test_with_no_secrets_the_image_refuses_to_serve(tmp_path: Path) -> None:
    image = Image.read()
    assert image.entrypoint == ["backsight"]
    # Were the refusal broken, a store that cannot be made would end the node before it listened.
    (tmp_path / "backsight-data").touch()
    done = subprocess.run(
        [BINARY, *image.command],
        env=image.environment,
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
        check=False,
    )
    assert done.returncode == 2 and "--token-file" in done.stderr
