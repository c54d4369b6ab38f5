"""Turns each lesson in tutorials/ into a page of the manual, with its real output and pictures.

The pages are committed, so building the site runs no lesson. After changing one, run
`nox -s tutorials -- NAME`, or this file with the same arguments. No name means every lesson.
"""

import contextlib
import io
import re
import sys
import types
import warnings
from pathlib import Path
from unittest import mock

import jupytext
import matplotlib.pyplot as plt
from PIL import Image

ROOT = Path(__file__).resolve().parents[2]
SOURCES = sorted((ROOT / "tutorials").glob("*.py"))
PAGES = ROOT / "docs" / "tutorials"
OUTPUT = re.compile(r'```text title="Output"\n.*?\n```\n\n', re.DOTALL)


def page_path(source: Path) -> Path:
    return PAGES / f"{source.stem.replace('_', '-')}.md"


def cells(source: Path) -> list:
    return jupytext.read(source, fmt="py:percent").cells


def picture_paths(source: Path) -> dict[int, Path]:
    """A cell that shows a picture describes it in its header: `# %% alt="A falling loss"`."""
    drawing = [index for index, cell in enumerate(cells(source)) if "alt" in cell.metadata]
    name = page_path(source).stem
    return {index: PAGES / "images" / f"{name}-{n}.png" for n, index in enumerate(drawing, 1)}


def run(source: Path) -> tuple[types.ModuleType, dict[int, str], dict[int, Image.Image]]:
    """Runs a lesson. Returns its variables, and what each cell printed and showed, by index."""
    module = types.ModuleType(f"lesson_{source.stem}")
    module.__file__ = str(source)
    printed, pictures = {}, {}
    plt.close("all")  # earlier code in this process may have left a figure open
    # Dataclasses look up the module that defines them.
    sys.modules[module.__name__] = module
    for index, cell in enumerate(cells(source)):
        if cell.cell_type != "code":
            continue
        with (
            contextlib.redirect_stdout(io.StringIO()) as text,
            mock.patch.object(plt, "show") as show,
            warnings.catch_warnings(),
        ):
            # A page shows no warnings, so a lesson must not cause any.
            warnings.simplefilter("error", UserWarning)
            warnings.simplefilter("error", RuntimeWarning)
            exec(compile(cell.source, f"{source.name}, cell {index}", "exec"), vars(module))
        if not show.call_count == len(plt.get_fignums()) == ("alt" in cell.metadata):
            raise ValueError(
                f"In cell {index} of {source.name}, a picture needs one figure, one `plt.show()` "
                'and `alt="..."` in the header of the cell.'
            )
        printed[index] = text.getvalue().rstrip()
        if show.called:
            plt.savefig(buffer := io.BytesIO(), dpi=110)
            pictures[index] = Image.open(buffer).convert("RGB")
            plt.close()
    return module, printed, pictures


def page(source: Path, printed: dict[int, str]) -> str:
    name, pictures = f"tutorials/{source.name}", picture_paths(source)
    blocks = [f"<!-- Made from {name} by `nox -s tutorials`. Edit that file, not this one. -->"]
    for index, cell in enumerate(cells(source)):
        is_code = cell.cell_type == "code"
        blocks.append(f"```py\n{cell.source}\n```" if is_code else _with_site_links(cell.source))
        if printed.get(index):
            blocks.append(f'```text title="Output"\n{printed[index]}\n```')
        if index in pictures:
            blocks.append(f"![{cell.metadata['alt']}](images/{pictures[index].name})")
    blocks.append(
        f"---\n\nTo run this lesson in a clone, use `python {name}`. To open it as a notebook,\n"
        f"use `jupytext --to notebook {name}`, and open the result in Jupyter."
    )
    return "\n\n".join(blocks) + "\n"


def _with_site_links(text: str) -> str:
    """A source's links work from tutorials/. A page also links dsmc's names to the API."""
    text = re.sub(r"\]\((\w+\.py)\)", lambda link: f"]({page_path(Path(link[1])).name})", text)
    return re.sub(r"`dsmc\.[\w.]+`", r"[\g<0>][]", text.replace("](../docs/", "](../"))


def render(source: Path) -> None:
    _, printed, pictures = run(source)
    (PAGES / "images").mkdir(exist_ok=True)
    for index, path in picture_paths(source).items():
        # A palette makes the file about a third of the size.
        pictures[index].quantize(128, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
    page_path(source).write_text(page(source, printed), encoding="utf-8")


if __name__ == "__main__":
    plt.switch_backend("agg")
    named = [ROOT / "tutorials" / f"{name.replace('-', '_')}.py" for name in sys.argv[1:]]
    for source in named or SOURCES:
        render(source)
