"""Stand-ins for the images that deploy/ pulls, made from Debian's packages and PyPI's.

Each is kept as a local image. Its tag is a hash of what it is made from, so it is made again when that changes.
"""

import hashlib
import platform
import re
import shutil
import ssl
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from programs import ROOT, build_image, docker, run, succeeds

STAND_INS = Path(__file__).with_name("stand-ins")
S3_SERVER = ROOT / "tests/s3_server.py"

RUST_DOCKERFILE = """\
FROM {base}
COPY bin /usr/local/bin
COPY lib /usr/local/lib
COPY roots.pem /etc/ssl/certs/ca-certificates.crt
ENV CARGO_HOME=/usr/local/cargo
"""


def cached(name: str, inputs: list[str], make: Callable[[str, Path], object]) -> str:
    """Returns the image's tag. If there is no such image, `make` is first given the tag and an empty folder."""
    tag = f"backsight-test/{name}:{hashlib.sha256(repr(inputs).encode()).hexdigest()[:12]}"
    if not succeeds("docker", "image", "inspect", tag):
        with TemporaryDirectory() as folder:
            make(tag, Path(folder))
    return tag


def debian(release: str, *packages: str) -> str:
    def make(tag: str, folder: Path) -> None:
        mirrors = run("apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian").split()
        assert mirrors, "apt knows no mirror of Debian; run `apt-get update`"
        included = [f"--include={package}" for package in packages]
        run("mmdebstrap", "--variant=minbase", *included, release, folder / "root.tar", mirrors[0])
        docker("import", folder / "root.tar", tag)

    return cached("debian", [release, *packages], make)


@cache
def base() -> str:
    """For `BASE_IMAGE`: the release of Debian that the Dockerfile names."""
    [release] = re.findall(r"^ARG BASE_IMAGE=debian:([a-z]+)", (ROOT / "deploy/Dockerfile").read_text(), re.MULTILINE)
    return debian(release)


@cache
def rust() -> str:
    """For `RUST_IMAGE`: this machine's toolchain, and the roots that it trusts.

    It has this machine's release of Debian, so that the binary which it builds can run here too, as the client.
    """
    compiler = debian(platform.freedesktop_os_release()["VERSION_CODENAME"], "gcc", "libc6-dev", "make")
    dockerfile = RUST_DOCKERFILE.format(base=compiler)

    def make(tag: str, folder: Path) -> None:
        toolchain = Path(run("rustc", "--print", "sysroot").strip())
        for part in ["bin", "lib"]:
            shutil.copytree(toolchain / part, folder / part, symlinks=True)
        shutil.copy(ssl.get_default_verify_paths().cafile, folder / "roots.pem")
        (folder / "Dockerfile").write_text(dockerfile)
        build_image(tag, folder)

    return cached("rust", [dockerfile, run("rustc", "--version")], make)


def stage(name: str, inputs: list[str], add_files: Callable[[Path], object] | None = None) -> str:
    """A stage of stand-ins/Dockerfile."""
    files = sorted(file for file in STAND_INS.iterdir() if file.is_file())

    def make(tag: str, folder: Path) -> None:
        for file in files:
            shutil.copy(file, folder)
        if add_files:
            add_files(folder)
        build_image(tag, folder, "--target", name, "--build-arg", f"BASE_IMAGE={base()}")

    return cached(name, [base(), *inputs, *(file.read_text() for file in files)], make)


@cache
def firewall() -> str:
    """An image that runs `nft`."""
    return stage("firewall", [])


@cache
def collector() -> str:
    """For `COLLECTOR_IMAGE`."""
    return stage("collector", [])


@cache
def s3() -> str:
    """For `S3_IMAGE`: the moto server of the other tests."""
    packages = re.findall(r"^(?:moto|flask).*$", (ROOT / "tests/requirements.txt").read_text(), re.MULTILINE)

    def add_files(folder: Path) -> None:
        # This machine's pip knows where PyPI is, so it fetches the packages for the image's Python.
        version = docker("run", "--rm", "--entrypoint", "python3", collector(), "--version").split()[1]
        flags = ["--python-version", version, "--only-binary", ":all:", "--no-compile"]
        run(sys.executable, "-m", "pip", "install", *flags, "--target", folder / "packages", *packages)
        shutil.copy(S3_SERVER, folder)

    return stage("s3", [*packages, S3_SERVER.read_text()], add_files)
