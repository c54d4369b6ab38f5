"""The project's checks. `nox` runs them all, each in a new environment."""

import json
import shutil
import tempfile
import tomllib
from pathlib import Path

import nox

ROOT = Path(__file__).resolve().parent
NILE_MAXIMUM = -638.68  # of the log-likelihood, by the Kalman filter

nox.options.sessions = ["lint", "types", "docs", "tests", "floors", "package"]


@nox.session
def lint(session: nox.Session) -> None:
    session.install("ruff")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")


@nox.session
def types(session: nox.Session) -> None:
    session.install("-e", ".", "pyright[nodejs]")
    session.run("pyright", "dsmc")


@nox.session
def docs(session: nox.Session) -> None:
    session.install("-e", ".[docs]")
    session.run("mkdocs", "build", "--strict")


@nox.session(python=["3.11", "3.13"])
def tests(session: nox.Session) -> None:
    session.install("-e", ".[test]")
    session.run("pytest", "-n", "auto", *session.posargs)


@nox.session(python="3.11")
def floors(session: nox.Session) -> None:
    """The core tests, with the oldest version that each dependency allows."""
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    oldest = [need.split(",")[0].replace(">=", "==") for need in needs]
    session.install("--no-compile", "-e", ".[test]", *oldest)
    session.run("pytest", "-n", "auto", "-m", "core", *session.posargs)


@nox.session(venv_backend="virtualenv", reuse_venv=False)
def package(session: nox.Session) -> None:
    """A wheel, and the last commit by its git URL, each fit the Nile outside the checkout."""
    if not isinstance(session.virtualenv, nox.virtualenv.VirtualEnv):
        session.error("This session replaces the installed dsmc, so it needs its own environment.")
    with tempfile.TemporaryDirectory() as folder:
        session.run("python", "-m", "pip", "wheel", "-q", "--no-deps", "-w", folder, str(ROOT))
        (wheel,) = Path(folder).glob("*.whl")
        for name, source in ("wheel", str(wheel)), ("git", f"git+{ROOT.as_uri()}"):
            session.run("python", "-m", "pip", "uninstall", "-qqy", "dsmc-jax")
            session.install("--no-compile", source)
            _fit_the_nile(session, Path(folder, name))


def _fit_the_nile(session: nox.Session, folder: Path) -> None:
    folder.mkdir()
    for name in "nile.toml", "nile.csv":
        shutil.copy(ROOT / "tutorials" / name, folder)
    with session.chdir(folder):
        where = session.run("python", "-c", "import dsmc; print(dsmc.__file__)", silent=True)
        installed = Path(str(where).strip()).resolve().parent
        if not installed.is_relative_to(Path(session.virtualenv.location).resolve()):
            session.error(f"dsmc was imported from {installed}, not from the installed package.")
        if not (installed / "py.typed").is_file():
            session.error("The package lacks py.typed.")
        output = session.run("dsmc", "train", "nile.toml", "--json", "-q", silent=True, stderr=None)
    value = json.loads(str(output))["log_likelihood"]
    if not abs(value - NILE_MAXIMUM) < 1:
        session.error(f"The fit reached {value}, and not the exact maximum of {NILE_MAXIMUM}.")
