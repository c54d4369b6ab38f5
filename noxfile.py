"""The project's checks. `nox` runs them all, each in a new environment."""

import json
import shutil
import tempfile
import tomllib
from pathlib import Path

import nox

ROOT = Path(__file__).resolve().parent
CPP = [*ROOT.glob("native/*"), *ROOT.glob("benchmarks/*.cc")]
NILE_MAXIMUM = -638.68  # of the log-likelihood, by the Kalman filter

nox.options.sessions = ["lint", "types", "kernels", "docs", "tests", "floors", "newest", "package"]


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
def kernels(session: nox.Session) -> None:
    """The C++ is formatted, has no warnings, compiles for Arm, and passes under the sanitizers."""
    session.install("-e", ".[test]", "clang-format")
    session.run("clang-format", "--dry-run", "--Werror", *map(str, CPP))
    ask = lambda *command: str(session.run(*command, silent=True, external=True)).strip()
    script = (
        "import jax.ffi, dsmc._native.library as l; print(jax.ffi.include_dir(), l.source_digest())"
    )
    include, digest = ask("python", "-c", script).rsplit(maxsplit=1)
    flags = ["-std=c++17", "-Wall", "-Wextra", "-Werror", "-isystem", include]
    flags += [
        f"-DDSMC_SOURCE_DIGEST=0x{digest}",
        "-fPIC",
        "-shared",
        str(ROOT / "native/library.cc"),
    ]
    with tempfile.TemporaryDirectory() as folder, session.chdir(folder):
        for compiler in "g++", "aarch64-linux-gnu-g++":
            if shutil.which(compiler):
                session.run(compiler, *flags, "-O2", "-o", "plain.so", external=True)
            else:
                session.warn(f"{compiler} is not installed, so it was not tried.")
        for name in "dsmc", "native", "tests":
            shutil.copytree(ROOT / name, name, ignore=shutil.ignore_patterns("*.so"))
        shutil.copy(ROOT / "pyproject.toml", ".")
        # This build has every width of vector in ordinary instructions, so any CPU tests them all.
        flags += [
            "-DDSMC_EMULATE",
            "-Wno-psabi",
            "-D_GLIBCXX_ASSERTIONS",
            "-D_GLIBCXX_SANITIZE_VECTOR",
        ]
        flags += ["-Og", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
        session.run("g++", *flags, "-o", "dsmc/_native/_kernels.so", external=True)
        preload = [ask("g++", f"-print-file-name=lib{name}.so") for name in ("asan", "stdc++")]
        env = {
            "LD_PRELOAD": " ".join(preload),
            "ASAN_OPTIONS": "detect_leaks=0",
            "DSMC_NATIVE": "1",
        }
        script = "import dsmc._native.library as l; print(l.status().instruction_set)"
        if session.run("python", "-c", script, env=env, silent=True) != "avx512\n":
            session.error("The sanitized kernels were not loaded.")
        chosen = "tests/native", "-m", "native"
        session.run("python", "-m", "pytest", "-n", "auto", "--dist", "load", *chosen, env=env)


@nox.session
def docs(session: nox.Session) -> None:
    session.install("-e", ".[docs]")
    session.run("mkdocs", "build", "--strict")


@nox.session
def tutorials(session: nox.Session) -> None:
    """Runs the lessons named after `--`, or all of them, and rewrites their pages and pictures."""
    session.install("-e", ".", "jupytext")
    session.run("python", "docs/hooks/lessons.py", *session.posargs)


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


@nox.session(python="3.13")
def newest(session: nox.Session) -> None:
    """The quick tests on the newest dependencies.

    The newest JAX needs a newer Python. A call that a dependency has deprecated fails only here.
    """
    session.install("--no-compile", "--upgrade", ".[test]", "jax")
    strict = "filterwarnings=error::DeprecationWarning:dsmc\nerror::FutureWarning:dsmc"
    session.run("pytest", "-n", "auto", "-o", strict, *session.posargs)


@nox.session(venv_backend="virtualenv", reuse_venv=False)
def package(session: nox.Session) -> None:
    """A wheel, and the last commit by its git URL, each fit the Nile outside the checkout.

    So does an install that finds no compiler.
    """
    if not isinstance(session.virtualenv, nox.virtualenv.VirtualEnv):
        session.error("This session replaces the installed dsmc, so it needs its own environment.")
    with tempfile.TemporaryDirectory() as folder:
        session.run("python", "-m", "pip", "wheel", "-q", "--no-deps", "-w", folder, str(ROOT))
        (wheel,) = Path(folder).glob("*.whl")
        url, no_compiler = f"git+{ROOT.as_uri()}", {"CC": "no-such-cc", "CXX": "no-such-cc"}
        for name, source, env in ("wheel", wheel, {}), ("git", url, {}), ("jax", url, no_compiler):
            session.run("python", "-m", "pip", "uninstall", "-qqy", "dsmc-jax")
            session.install("--no-compile", str(source), env=env)
            version = str(session.run("dsmc", "--version", silent=True))
            if ("JAX only" in version) != bool(env):
                session.error(f"After the install from {source}: {version}")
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
