"""Writes a set of files into a folder: all of them, or none."""

from collections.abc import Generator, Iterable
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from backsight._errors import AlreadyExistsError


def check_free(folder: Path, overwrite: bool) -> None:
    if folder.is_dir():
        if not overwrite and any(folder.iterdir()):
            raise AlreadyExistsError(f"{folder} is not empty: pass overwrite=True to replace the outputs in it")
    elif folder.exists():
        raise AlreadyExistsError(f"{folder} is a file, not a folder")


@contextmanager
def filling(folder: Path, overwrite: bool, stale: Iterable[str]) -> Generator[Path, None, None]:
    """Yields an empty staging folder, whose entries move into `folder` if the block raises nothing.

    Each entry replaces the file or whole subfolder of the same name. Other entries stay, unless they are `stale`.
    """
    check_free(folder, overwrite)
    exists = folder.is_dir()
    folder.parent.mkdir(parents=True, exist_ok=True)
    # A rename cannot cross file systems, and an existing folder may be a mount point, so stage inside it.
    with TemporaryDirectory(prefix=".backsight-", dir=folder if exists else folder.parent) as scratch:
        new, old = Path(scratch, "new"), Path(scratch, "old")
        new.mkdir()
        old.mkdir()
        yield new
        if exists:
            names = sorted(entry.name for entry in new.iterdir())
            out = [(folder / name, old / name) for name in sorted({*names, *stale}) if (folder / name).exists()]
            _rename_all(out + [(new / name, folder / name) for name in names])
        else:
            new.rename(folder)


def _rename_all(moves: list[tuple[Path, Path]]) -> None:
    done = []
    try:
        for source, target in moves:
            source.rename(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.rename(source)
        raise
