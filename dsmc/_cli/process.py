"""Settings of the whole process, which the command may change and the library may not."""

import contextlib
import gc
import glob
import io
import os
import re
import stat
import sys
from importlib import metadata
from pathlib import Path

import platformdirs

CACHE_BYTES = 256 * 2**20
_CACHE = "JAX_COMPILATION_CACHE_DIR"
_ENTRIES = "*-cache"


def configure() -> None:
    """To call before JAX or NumPy is imported."""
    # A filter makes many tiny LAPACK calls. On a busy machine, waking OpenBLAS's threads for each
    # made a guided filter 60 times slower.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports and traces make millions of lasting objects, which each collection would visit.
    gc.set_threshold(500_000)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A column's name may have letters that the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    if _CACHE not in os.environ:
        with contextlib.suppress(OSError, RuntimeError):
            _use_cache(cache_folder())


def favour_compile_time() -> None:
    """For small programs. XLA's older code generator compiles them up to three times as fast."""
    # XLA aborts on a flag that it does not know, so other versions go without.
    if "jax" not in sys.modules and metadata.version("jaxlib").startswith("0.10."):
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"--xla_cpu_use_fusion_emitters=false {flags}".strip()


def cache_folder() -> Path:
    return platformdirs.user_cache_path("dsmc", appauthor=False)


def is_cache_warning(message: Warning | str) -> bool:
    """JAX compiles what it cannot read, but never replaces a damaged entry. So that is removed."""
    if "persistent compilation cache" not in str(message) or not _is_in_use():
        return False
    # Another command may be half way through writing it, so the other entries stay.
    if found := re.search(r"reading .* for '([^'/]+)'", str(message)):
        for path in cache_folder().glob(f"{glob.escape(found[1])}-{_ENTRIES}"):
            with contextlib.suppress(OSError):
                path.unlink()
    return True


def _is_in_use() -> bool:
    return os.environ.get(_CACHE) == str(cache_folder())


def _use_cache(folder: Path) -> None:
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if os.name == "posix":
        # An entry is machine code, and may hold data. Nobody else may write or read one.
        status = folder.stat()
        if status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            return
        folder.chmod(status.st_mode & 0o700)
    _trim(folder, CACHE_BYTES)
    os.environ[_CACHE] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def _trim(folder: Path, size: int) -> None:
    """Removes the entries used longest ago. JAX's own limit scans and locks at every write."""
    entries = []
    for path in folder.glob(_ENTRIES):
        with contextlib.suppress(OSError):  # another command may have removed it
            entries.append((path.stat(), path))
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_atime):
        if (size := size - max(status.st_size, 4096)) < 0:
            path.unlink(missing_ok=True)
