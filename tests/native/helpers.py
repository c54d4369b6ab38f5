import pytest

from dsmc._native import library

needs_kernels = pytest.mark.skipif(not library.status().in_use, reason=library.status().description)


def each_instruction_set():
    """Turns to each one that this CPU has, and then back."""
    try:
        yield from (name for name in library.INSTRUCTION_SETS if library.select(name) == name)
    finally:
        library.select(library.status().instruction_set)
