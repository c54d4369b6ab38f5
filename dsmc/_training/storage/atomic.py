"""Writes files whole. It imports no JAX, since `dsmc init` uses it."""

import contextlib
import glob
import os
import secrets
from pathlib import Path

FilePath = str | os.PathLike[str]


def write_atomically(path: FilePath, content: bytes) -> None:
    """Whenever the process dies, `path` holds either all of `content` or what it held before."""
    path = Path(path).resolve()
    if path.exists() and not path.is_file():
        raise ValueError(f"Cannot write to {path}: it is not an ordinary file. Give a file's name.")
    path.parent.mkdir(parents=True, exist_ok=True)
    for left_by_a_kill in path.parent.glob(f".{glob.escape(path.name)}.????????.partial"):
        left_by_a_kill.unlink(missing_ok=True)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
