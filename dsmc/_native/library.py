"""Finds the compiled kernels, and says whether they are in use."""

import ctypes
import functools
import hashlib
import importlib.util
import os
from pathlib import Path
from typing import NamedTuple

# By the name that `DSMC_NATIVE` takes, in the order of native/instruction_sets.h.
INSTRUCTION_SETS = {"portable": "portable code", "avx2": "AVX2", "avx512": "AVX-512"}
_HANDLERS = "flow", "flow_reverse", "pairs", "pairs_reverse", "threefry", "sort_distinct"
_HANDLERS += "normal", "poisson", "binomial", "gamma", "gamma_slope", "fit_reverse", "shape"
_SOURCE = Path(__file__).parents[2] / "native"


class Status(NamedTuple):
    instruction_set: str | None
    description: str

    @property
    def in_use(self) -> bool:
        return self.instruction_set is not None


@functools.cache
def status() -> Status:
    """Loads the kernels on the first call, and reads `DSMC_NATIVE` only then."""
    setting = os.environ.get("DSMC_NATIVE", "").strip().lower()
    if setting not in ("", "0", "1", *INSTRUCTION_SETS):
        raise ValueError(
            f"The environment variable `DSMC_NATIVE` is {setting!r}. Set it to 0 to turn the "
            f"native kernels off, to 1 to use them, or to one of {', '.join(INSTRUCTION_SETS)}."
        )
    if setting == "0":
        return _off("are turned off by DSMC_NATIVE=0")
    try:
        library = _load()
        if library is None:
            return _off("were not built; install a C++ compiler, then install dsmc again")
        if _is_stale(library):
            return _off("are older than their source; install dsmc again")
    except (OSError, AttributeError) as error:
        # They were built for another machine, or from much older source.
        return _off(f"could not be loaded; install dsmc again. {error}")
    if refusal := _register(library):
        return _off(refusal)
    chosen = select(setting if setting in INSTRUCTION_SETS else "avx512")
    return Status(chosen, f"native CPU kernels: {INSTRUCTION_SETS[chosen]}")


def select(most: str) -> str:
    """Turns to the best instruction set, up to `most`, that this CPU has, and returns its name."""
    library, names = _load(), list(INSTRUCTION_SETS)
    assert library is not None
    return names[library.dsmc_select_instruction_set(names.index(most))]


def source_digest() -> str:
    """As in setup.py."""
    sources = sorted(path for path in _SOURCE.iterdir() if path.suffix in (".cc", ".h"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:15]


def _off(reason: str) -> Status:
    return Status(None, f"JAX only: the native CPU kernels {reason}")


@functools.cache
def _load() -> ctypes.CDLL | None:
    spec = importlib.util.find_spec(f"{__package__}._kernels")
    return None if spec is None else ctypes.CDLL(spec.origin)


def _register(library: ctypes.CDLL) -> str | None:
    """Hands the kernels to JAX, or says why it will not run them."""
    import jax  # The command line starts without it.

    if (backend := jax.default_backend()) != "cpu":
        return f"do not apply, since JAX runs on the {backend.upper()}"
    try:
        for name in _HANDLERS:
            jax.ffi.register_ffi_target(f"dsmc_{name}", jax.ffi.pycapsule(library[f"dsmc_{name}"]))
    except RuntimeError as error:
        return f"were built for a newer JAX; install dsmc again. {error}"
    return None


def _is_stale(library: ctypes.CDLL) -> bool:
    """In a checkout the source can change after the install, and with it the buffers' layout."""
    library.dsmc_source_digest.restype = ctypes.c_int64
    in_checkout = (_SOURCE / "flow_problem.h").is_file()
    return in_checkout and library.dsmc_source_digest() != int(source_digest(), 16)
