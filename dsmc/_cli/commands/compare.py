"""The work of `dsmc compare`."""

import functools
import shlex

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

import dsmc

from ..._core.checks import check_choice
from ..._resampling.config import RESAMPLERS
from ..._resampling.diffusion.adjoints import ADJOINTS
from ..config import build
from ..config.overrides import WHOLE_DATA
from ..config.schema import Config
from ..config.toml import toml_value
from ..errors import place_in_user_code
from ..output import terminal
from ..output.plots import save_picture
from ..output.tables import write_table
from ..output.terminal import Report, working
from ..runs.filtering import locating
from ..runs.gradient_memory import check_gradient
from ..runs.jobs import Job
from ..runs.memory import MemoryLimitError, show_bytes
from ..runs.prepare import Setup, prepared
from ..runs.results import new_folder

_BLOCK_SIZES = {"marginal": None, "marginal_blocks": 8}
_QUADRATIC, _MOST_QUADRATIC = ("diffusion", "marginal"), 2048
_USUAL = ("diffusion", "stop_gradient", "marginal", "projected", "marginal_blocks")
_NONE_USABLE = (
    "None of these estimators is usable: their gradients explode or fail. Try `filter.marginal = "
    "true`, a `resampler.gradient_discount` below 1, or a short `training.window`."
)
# Each column of the table, with its heading on the screen, its format, and where it comes from.
_COLUMNS = {
    "log_likelihood": ("log-lik.", ".2f", lambda row: row.log_likelihood),
    "likelihood_spread": ("its sd", ".3g", lambda row: row.likelihood_std),
    "gradient_norm": ("gradient", ".3g", lambda row: np.linalg.norm(row.clipped_mean)),
    "gradient_noise": ("noise", ".3g", lambda row: row.clipped_std),
    "gradient_bias": ("bias", ".3g", lambda row: row.bias),
    "gradient_error": ("error", ".3g", lambda row: row.error),
    "seconds": ("seconds", ".3g", lambda row: row.seconds),
}


def compare(job: Job, resamplers: list[str], adjoints: list[str]) -> Report:
    report = Report()
    with prepared(job) as setup, working("Compiling and running each estimator", job.quiet):
        config = setup.config.changed("training", **WHOLE_DATA)
        candidates = _candidates(config, resamplers, adjoints)
        sizes, left_out = _try_each(setup, candidates)
        found = _diagnose(setup, {name: candidates[name] for name in sizes})
        records = [
            {"estimator": name, **{key: get(row) for key, (*_, get) in _COLUMNS.items()}}
            | {"exploding": row.exploding, "num_failed": row.num_failed, "bytes": sizes[name]}
            for name, row in found.rows.items()
        ]
        with new_folder(job, setup.config, report) as folder:
            write_table(folder / "compare.csv", frame := pd.DataFrame(records))
            drawn = "gradient_error", "gradient_noise", "gradient_bias", "seconds", "bytes"
            panels = [functools.partial(_bars, frame, key) for key in drawn]
            save_picture(folder / "compare.png", panels)
            _show(report, records, job, found.reference)
            advice = found.advice if found.recommended else _NONE_USABLE
            report.add(advice, *(f"{name!r} does not apply. {x}" for name, x in left_out.items()))
            if settings := _settings(config, candidates.get(found.recommended or "", config)):
                options = shlex.join(word for setting in settings for word in ("--set", setting))
                report.add(f"To train with it, add: {options}")
            report.add(recommended=found.recommended, settings=settings, reference=found.reference)
            report.add(advice=advice, not_applicable=left_out, estimators=records)
    return report


def _candidates(config: Config, resamplers: list[str], adjoints: list[str]) -> dict[str, Config]:
    """The kind that the config uses keeps the config's settings. The others have their defaults."""
    own = build.resampler_keys(config)["kind"]
    if config.filter.marginal:
        own = "marginal_blocks" if config.filter.block_size else "marginal"
    kinds = _choose("--resampler", resamplers, [*RESAMPLERS, *_BLOCK_SIZES, "twisted"])
    adjoints = _choose("--adjoint", adjoints, list(ADJOINTS))
    if not (kinds or adjoints):
        many = config.filter.num_particles > _MOST_QUADRATIC
        kinds = [own] + [x for x in _USUAL if not (many and x in _QUADRATIC)]
    candidates = {}
    for kind in [*kinds, *["diffusion"] * bool(adjoints)]:
        one, marginal, resampler = config.changed("filter", exact=False), kind in _BLOCK_SIZES, kind
        if kind == "twisted":
            one, resampler = one.changed("filter", twisted=True), "stop_gradient"
        if kind != own:
            one = one.model_copy(update={"resampler": {} if marginal else {"kind": resampler}})
            one = one.changed("filter", marginal=marginal, block_size=_BLOCK_SIZES.get(kind))
        variants = {x: one.changed("resampler", adjoint=x) for x in adjoints if kind == "diffusion"}
        candidates |= variants or {kind: one}
    return candidates


def _choose(option: str, given: list[str], choices: list[str]) -> list[str]:
    given = [name.strip() for value in given for name in value.split(",")]
    for name in given:
        check_choice(option, name, [*choices, "all"])
    return choices if "all" in given else given


def _try_each(setup: Setup, candidates: dict[str, Config]) -> tuple[dict, dict[str, str]]:
    """The memory of those that can run on this model, and why the others cannot."""
    sizes, errors = {}, {}
    for name, config in candidates.items():
        try:
            sizes[name] = check_gradient(setup, config, f"A gradient by {name!r}", measure=True)
        except (TypeError, ValueError, NotImplementedError) as error:
            fatal = isinstance(error, MemoryLimitError) or place_in_user_code(error)
            if fatal and name != "twisted":
                raise
            errors[name] = error
    if not sizes:
        raise next(iter(errors.values()))
    return sizes, {name: str(error) for name, error in errors.items()}


def _diagnose(setup: Setup, candidates: dict[str, Config]) -> dsmc.GradientReport:
    config, estimators = setup.config, {}
    for name, one in candidates.items():
        resampler = build.build_resampler(one)
        method = build.build_likelihood(one) if resampler == "auto" else resampler
        estimators[name] = build.build_filter(one, setup.model, training=True), method
    plain = config.changed("filter", marginal=False)
    with locating(setup.tables):
        return dsmc.diagnose_gradients(
            build.build_filter(plain, setup.model, training=True),
            setup.series(setup.tables),
            estimators=estimators,
            num_keys=config.compare.num_keys,
            key=setup.key(0),
            num_particles=config.filter.num_particles,
            **config.filter.model_dump(include={"ess_threshold", "checkpoint_steps"}),
            **config.training.model_dump(include={"frozen", "unfrozen"}),
        )


def _show(report: Report, records: list[dict], job: Job, reference: str | None) -> None:
    against = "" if reference is None else f"; bias is against {reference!r}"
    cells = lambda row: (format(row[key], form) for key, (_, form, _) in _COLUMNS.items())
    rows = [[row["estimator"], *cells(row), show_bytes(row["bytes"])] for row in records]
    report.add(
        terminal.table(["estimator", *(x[0] for x in _COLUMNS.values()), "memory"], rows),
        f"({job.config.compare.num_keys} gradients each, of {job.config.filter.num_particles} "
        f"particles, at the {'fitted' if job.run else 'starting'} values{against}; error is at "
        "equal time)\n",
    )


def _settings(config: Config, chosen: Config) -> list[str]:
    """The overrides that turn the config into the chosen one."""
    old, new = build.resampler_keys(config), build.resampler_keys(chosen)
    changes = {f"resampler.{k}": x for k, x in new.items() if old.get(k) != x}
    for key, value in chosen.filter:
        if value != getattr(config.filter, key):
            changes[f"filter.{key}"] = "" if value is None else toml_value(value)
    return [f"{key}={value}" for key, value in changes.items()]


def _bars(frame: pd.DataFrame, key: str, ax: Axes) -> None:
    drawn = ax.bar(frame.estimator.str.replace("_", "\n"), frame[key], color="#2166ac", width=0.6)
    ax.bar_label(drawn, fmt="{:.3g}", fontsize="small")
    ax.set(ylabel=key.replace("_", " "), ymargin=0.12)
