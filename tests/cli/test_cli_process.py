"""The cache of compiled programs, and what a command says while it works."""

import os
import subprocess
import sys

import pytest

from dsmc._cli import process

from .helpers import SMALL, invoke, write

CACHE = "JAX_COMPILATION_CACHE_DIR"


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    own = {key: x for key, x in os.environ.items() if not key.startswith("JAX_")}
    monkeypatch.setattr(os, "environ", own | {"XDG_CACHE_HOME": str(tmp_path / "cache")})
    monkeypatch.setattr(process.gc, "set_threshold", lambda _: None)
    if not process.cache_folder().is_relative_to(tmp_path):
        pytest.skip("this platform keeps its caches elsewhere")
    return process.cache_folder()


def test_the_cache_is_private_and_bounded(cache, monkeypatch):
    cache.mkdir(0o755, parents=True)
    for age in range(5):
        (cache / f"{age}-cache").write_bytes(bytes(10_000))
        os.utime(cache / f"{age}-cache", (1000 - age, 0))
    (cache / "notes.txt").write_bytes(bytes(50_000))
    monkeypatch.setattr(process, "CACHE_BYTES", 25_000)
    process.configure()
    assert os.environ[CACHE] == str(cache)
    assert cache.stat().st_mode & 0o777 == 0o700
    assert sorted(x.name for x in cache.iterdir()) == ["0-cache", "1-cache", "notes.txt"]


@pytest.mark.parametrize("fault", ["others can write", "a file is in the way", "the user has one"])
def test_a_cache_that_will_not_do_is_left_alone(cache, fault):
    cache.parent.mkdir()
    if fault == "others can write":
        cache.mkdir()
        cache.chmod(0o777)
    elif fault == "a file is in the way":
        cache.touch()
    else:
        os.environ[CACHE] = "mine"
    process.configure()
    assert os.environ.get(CACHE) == ("mine" if fault == "the user has one" else None)


def test_an_entry_that_is_half_written_costs_only_itself(cache):
    process.configure()
    for name in "jit_solve-1a-cache", "jit_solve_more-2b-cache":
        (cache / name).touch()
    message = "Error reading persistent compilation cache entry for 'jit_solve': error: truncated"
    assert process.is_cache_warning(message)
    assert [x.name for x in cache.iterdir()] == ["jit_solve_more-2b-cache"]


@pytest.mark.slow
def test_a_damaged_cache_changes_nothing_and_is_rebuilt(cache):
    def run():
        code = "from dsmc._cli.main import main; main()"
        command = [sys.executable, "-c", code, "filter", "small.toml", "--untrained", "-q"]
        done = subprocess.run(command, capture_output=True, text=True, env=os.environ)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout.splitlines()[0]

    write(SMALL.replace("marginal", "exact"))
    first, entries = run(), list(cache.glob("*-cache"))
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    assert run() == first
    assert len(entries) == sum(x.stat().st_size > 100 for x in cache.glob("*-cache")) > 0


@pytest.mark.parametrize("command", [[], ["init"], ["train"]])
def test_help_shows_no_type_beside_a_flag(command):
    text = invoke(*command, "--help").stdout
    assert "help" in text
    assert "bool" not in text.lower()
