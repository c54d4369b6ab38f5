"""The package's shape: what it exports, and which way its imports run."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import dsmc

ROOT = Path(__file__).parents[1]
LAYERS = [
    "_core",
    "_native",
    "_numerics",
    "_distributions",
    "_feynman_kac",
    "_resampling",
    "_inference",
    "_training",
    "_estimation",
    "_diagnostics",
    "_reporting",
    "plot",
    "models",
    "_tables",
    "_cli",
]


def test_every_export_loads_and_is_on_one_api_page():
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs/api").glob("*.md"))
    documented = re.findall(r"^::: dsmc\.(\w+)", pages, re.M)
    assert sorted(documented) == sorted(dsmc.__all__)
    assert all(getattr(dsmc, name).__doc__ for name in dsmc.__all__)


def test_a_layer_imports_only_from_those_before_it():
    for path in set((ROOT / "dsmc").rglob("*.py")) - {ROOT / "dsmc/__init__.py"}:
        parts = path.relative_to(ROOT / "dsmc").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                target = (node.module or node.names[0].name).split(".")[0]
                allowed = ["__version__", *LAYERS[: LAYERS.index(parts[0])]]
                assert target in allowed, f"{path} imports {target}"


def test_a_fit_waits_for_no_slow_import_that_it_may_not_need():
    code = "import sys, dsmc; dsmc.fit; print(*{'diffrax', 'scipy.optimize'} & set(sys.modules))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True, cwd=ROOT)
    assert not done.stdout.strip()
