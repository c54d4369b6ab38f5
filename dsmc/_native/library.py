"""Finds the compiled kernels, and says whether they are in use."""

import ctypes
import functools
import importlib.util
import os
from typing import NamedTuple

from jaxlib import xla_client

# By the name that `DSMC_NATIVE` takes, in the order of native/library.cc.
INSTRUCTION_SETS = {"portable": "portable code", "avx2": "AVX2", "avx512": "AVX-512"}
_HANDLERS = "flow", "flow_reverse", "threefry", "sort_distinct"


class Status(NamedTuple):
    in_use: bool
    description: str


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
        return _off("turned off by DSMC_NATIVE=0")
    try:
        library = _load()
        if library is None:
            return _off("not built; install a C++ compiler, then install dsmc again")
        for name in _HANDLERS:
            handler = _capsule(getattr(library, f"dsmc_{name}"), None, None)
            xla_client.register_custom_call_target(f"dsmc_{name}", handler, "cpu", api_version=1)
    except (OSError, AttributeError, RuntimeError) as error:
        # They are left from older source, or were built for another machine or a newer JAX.
        return _off(f"could not be loaded; install dsmc again. {error}")
    chosen = select(setting if setting in INSTRUCTION_SETS else "avx512")
    return Status(True, f"native CPU kernels: {INSTRUCTION_SETS[chosen]}")


def select(most: str) -> str:
    """Turns to the best instruction set, up to `most`, that this CPU has, and returns its name."""
    library, names = _load(), list(INSTRUCTION_SETS)
    assert library is not None
    return names[library.dsmc_select_instruction_set(names.index(most))]


def _off(reason: str) -> Status:
    return Status(False, f"JAX only, native CPU kernels {reason}")


@functools.cache
def _load() -> ctypes.CDLL | None:
    spec = importlib.util.find_spec(f"{__package__}._kernels")
    return None if spec is None else ctypes.CDLL(spec.origin)


# As `jax.ffi.pycapsule`, which `dsmc --version` would have to import all of JAX for.
_capsule = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)(
    ("PyCapsule_New", ctypes.pythonapi)
)
