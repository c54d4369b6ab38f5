"""Builds the native CPU kernels. If that fails, dsmc is installed without them."""

import hashlib
import importlib.util
import tempfile
from pathlib import Path

from setuptools import Extension, setup

SOURCES = sorted(path for path in Path("native").iterdir() if path.suffix in (".cc", ".h"))
# dsmc/_native/library.py compares this, so that a checkout never runs kernels of older source.
DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in SOURCES)).hexdigest()[:15]
JAXLIB = importlib.util.find_spec("jaxlib")

kernels = Extension(
    "dsmc._native._kernels",
    sources=["native/library.cc"],
    depends=[path.as_posix() for path in SOURCES],
    define_macros=[("DSMC_SOURCE_DIGEST", f"0x{DIGEST}")],
    extra_compile_args=[
        *("-std=c++17", "-O2", "-g0", "-ffp-contract=fast", "-fno-math-errno"),
        *("-ftree-vectorize", "-fvisibility=hidden"),
        *("-isystem", str(Path(JAXLIB.origin).with_name("include"))),
    ],
    language="c++",
    optional=True,
    py_limited_api=True,
)
# A build folder that was kept could supply older kernels, should these fail to compile.
with tempfile.TemporaryDirectory() as folder:
    # The library is loaded by ctypes, so one wheel serves every version of Python.
    options = {"build": {"build_base": folder}, "bdist_wheel": {"py_limited_api": "cp311"}}
    setup(ext_modules=[kernels], options=options)
