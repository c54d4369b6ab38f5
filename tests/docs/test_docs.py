"""Runs every Python example in the docs. A page's blocks run in order, in one namespace."""

import re
import sys
import textwrap
import types
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^ *```python\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
SNIPPET = re.compile(r'--8<-- "(.+)"')
# The tutorials have their own tests.
MANUAL = [page for page in (ROOT / "docs").rglob("*.md") if page.parent.name != "tutorials"]
PAGES = [ROOT / "README.md", *sorted(MANUAL)]
HEAVY = {"README", "checking", "smoothing-and-forecasting", "training", "uncertainty"}
QUICK = {"README", "diffusion", "gradients", "index", "ready-made-models", "training"}

pytestmark = pytest.mark.lenient


def marks(name):
    return [pytest.mark.heavy] * (name in HEAVY) + [pytest.mark.slow] * (name not in QUICK)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=marks(page.stem))
        for page in PAGES
        if BLOCK.search(page.read_text(encoding="utf-8"))
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tutorials").mkdir()
    for data in (ROOT / "tutorials").glob("*.*"):
        (tmp_path / "tutorials" / data.name).write_bytes(data.read_bytes())
    for block in BLOCK.findall(page.read_text(encoding="utf-8")):
        block = SNIPPET.sub(lambda found: (ROOT / found[1]).read_text("utf-8"), block)
        exec(compile(textwrap.dedent(block), str(page), "exec"), vars(module))
    assert "dsmc" in vars(module), "a page's first example must show its imports"
