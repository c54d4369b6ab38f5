"""The CPU time of the command line, start-up and compiling included. It needs statsmodels.

    python -m benchmarks.command_line monthly.csv [--against OTHER_CHECKOUT]

The file has a column of months and one of positive values. Its last 24 rows are held out.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[1]
HELD_OUT = 24
DSMC = "from dsmc._cli.main import main; main()"
STATSMODELS = f"""
import numpy as np, pandas as pd, statsmodels.api as sm
ys = np.log(pd.read_csv("past.csv").iloc[:, -1].to_numpy(float))
fit = sm.tsa.UnobservedComponents(ys, "local linear trend", seasonal=12).fit(disp=False)
np.savetxt("statsmodels.txt", np.exp(fit.forecast({HELD_OUT})))
"""


def cpu_seconds(folder: Path, code: str, *arguments: object, checkout: Path = ROOT) -> float:
    """Of one process, whose cache of compiled programs is inside `folder`."""
    environment = {k: x for k, x in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    environment |= {"PYTHONPATH": str(checkout), "XDG_CACHE_HOME": str(folder / "cache")}
    environment["OPENBLAS_NUM_THREADS"] = "1"  # as dsmc sets for itself
    used = lambda: sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    before, command = used(), [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return used() - before


def monthly(folder: Path, path: Path) -> None:
    rows = pd.read_csv(path)
    rows[:-HELD_OUT].to_csv(folder / "past.csv", index=False)
    truth = rows.iloc[-HELD_OUT:, -1].to_numpy(float)
    rival = np.median([cpu_seconds(folder, STATSMODELS) for _ in range(3)])
    error = np.abs(np.loadtxt(folder / "statsmodels.txt") - truth).mean()
    print(f"statsmodels: {rival:.1f} s, mean absolute error {error:.3g}")
    commands = (
        ["init", "past.csv"],
        ["train", "past.toml"],
        ["forecast", "past.toml", "-n", HELD_OUT],
    )
    for number, cache in enumerate(("cold", "warm"), 1):
        (folder / "past.toml").unlink(missing_ok=True)
        seconds = [cpu_seconds(folder, DSMC, *command) for command in commands]
        found = pd.read_csv(folder / f"runs/past-{number}/forecast-1/forecast.csv")
        error = np.abs(found[f"{rows.columns[-1]}_q0.5"] - truth).mean()
        print(
            f"dsmc, {cache} cache: {' + '.join(f'{x:.1f}' for x in seconds)} s, "
            f"{sum(seconds) / rival:.1f} times statsmodels, mean absolute error {error:.3g}"
        )


def readme(folder: Path, other: Path) -> None:
    def train(checkout: Path, name: str) -> float:
        (folder / name).mkdir(exist_ok=True)
        options = checkout / "tutorials/nile.toml", "--output", "run", "--overwrite"
        return cpu_seconds(folder / name, DSMC, "train", *options, checkout=checkout)

    theirs, cold, warm = train(other, "other"), train(ROOT, "own"), train(ROOT, "own")
    print(f"The README's command: {theirs:.1f} s in {other}")
    print(f"here: {cold:.1f} s ({cold / theirs:.2f}), and again {warm:.1f} s ({warm / theirs:.2f})")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("--against", type=Path, help="also time the README's command there")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if given.data:
            monthly(Path(scratch), given.data)
        if given.against:
            readme(Path(scratch), given.against.resolve())
