"""Output files that appear whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]
PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def require_writable(path: PathLike, what: str, suffixes: Collection[str] = ()) -> None:
    """Raise `ValueError` now if `path` could not be written later. `what` names the argument."""
    path = Path(path)
    if suffixes and path.suffix.lower() not in suffixes:
        raise ValueError(f"{what} {path}: the name must end in {' or '.join(suffixes)}")
    if path.is_dir():
        raise ValueError(f"{what} {path}: this is a folder")
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise ValueError(f"{what} {path}: this is not a file that can be written")
    try:
        with tempfile.TemporaryDirectory(dir=path.resolve().parent) as folder:
            (Path(folder) / path.name).touch()
    except OSError as error:
        raise ValueError(f"{what} {path}: cannot write there ({error.strerror})") from None


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same name, and move it to `path` if the block succeeds.

    Files written beside it, such as the data that an index file names, are moved first.
    """
    path = Path(path).resolve()
    folder = Path(tempfile.mkdtemp(prefix=".writing-", dir=path.parent))
    try:
        yield folder / path.name
        written = sorted(folder.iterdir(), key=lambda file: file.name == path.name)
        for file in written:
            with file.open("r+b") as stream:
                os.fsync(stream.fileno())
        for file in written:
            file.replace(path.parent / file.name)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
