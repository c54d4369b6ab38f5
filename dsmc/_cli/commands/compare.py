"""The work of `dsmc compare`."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..._core.checks import check_choice
from ..._diagnostics.gradient_report import GradientReport
from ..._diagnostics.gradients import diagnose_gradients
from ..._resampling.base import AbstractResampler
from ..._resampling.config import RESAMPLERS
from ..._resampling.diffusion.adjoints import ADJOINTS
from ..._training.likelihood import AbstractLikelihood
from ..config import build
from ..config.schema import Config
from ..config.toml_writer import toml_value
from ..errors import place_in_user_code
from ..output import terminal
from ..output.plots import save_picture
from ..output.tables import write_table
from ..output.terminal import Report, working
from ..runs.filtering import locating
from ..runs.gradient_memory import gradient_cost
from ..runs.jobs import Job
from ..runs.memory import Cost, MemoryLimitError, announce, show_bytes
from ..runs.prepare import Setup, prepared
from ..runs.results import new_folder

_BLOCK_SIZES = {"marginal": None, "marginal_blocks": 8}
_QUADRATIC, _MOST_QUADRATIC = ("diffusion", "marginal"), 2048
_USUAL = ("diffusion", "stop_gradient", "marginal", "projected", "marginal_blocks")
_NONE_USABLE = (
    "None of these estimators is usable: their gradients explode or fail. Try `filter.marginal = "
    "true`, a `resampler.gradient_discount` below 1, or a short `training.window`."
)
_HEADINGS = {
    "log_likelihood": "log-lik.",
    "likelihood_spread": "its sd",
    "gradient_norm": "gradient",
    "gradient_noise": "noise",
    "gradient_bias": "bias",
    "gradient_error": "error",
}


def compare(job: Job, resamplers: list[str], adjoints: list[str]) -> Report:
    report = Report()
    with prepared(job) as setup, working("Compiling and running each estimator", job.quiet):
        # Each is measured on all the data, and one filter at a time.
        whole = {
            "window": None,
            "burn_in": 0,
            "carry_state": None,
            "batch_size": None,
            "num_keys": 1,
        }
        candidates = _candidates(setup.config.changed("training", **whole), resamplers, adjoints)
        costs, left_out = _try_each(setup, candidates)
        seconds = job.config.compare.num_keys * sum(cost.seconds for cost in costs.values())
        announce("The comparison", seconds, job.quiet)
        sizes = {name: cost.bytes for name, cost in costs.items()}
        candidates = {name: candidates[name] for name in sizes}
        found = _diagnose(setup, candidates)
        frame = _tabulate(found, sizes)
        with new_folder(job, setup.config, report) as folder:
            write_table(folder / "compare.csv", frame.reset_index())
            _draw(folder / "compare.png", frame)
            _show(report, frame, job, found.reference)
            chosen = candidates.get(found.recommended or "", setup.config)
            _advise(report, setup.config, found, chosen, left_out)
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
        if kind == "diffusion" and adjoints:
            candidates |= {x: one.changed("resampler", adjoint=x) for x in adjoints}
        else:
            candidates[kind] = one
    return candidates


def _choose(option: str, given: list[str], choices: list[str]) -> list[str]:
    given = [name.strip() for value in given for name in value.split(",")]
    for name in given:
        check_choice(option, name, [*choices, "all"])
    return choices if "all" in given else given


def _try_each(
    setup: Setup, candidates: dict[str, Config]
) -> tuple[dict[str, Cost], dict[str, str]]:
    """The costs of those that can run on this model, and why the others cannot."""
    costs, errors = {}, {}
    for name, config in candidates.items():
        try:
            costs[name] = gradient_cost(setup, config, f"A gradient by {name!r}", batches=False)
        except (TypeError, ValueError, NotImplementedError) as error:
            fatal = isinstance(error, MemoryLimitError) or place_in_user_code(error)
            if fatal and name != "twisted":
                raise
            errors[name] = error
    if not costs:
        raise next(iter(errors.values()))
    return costs, {name: str(error) for name, error in errors.items()}


def _diagnose(setup: Setup, candidates: dict[str, Config]) -> GradientReport:
    config = setup.config

    def method(one: Config) -> AbstractResampler | AbstractLikelihood:
        resampler = build.build_resampler(one)
        return build.build_likelihood(one) if isinstance(resampler, str) else resampler

    estimators = {
        name: (build.build_filter(one, setup.model), method(one))
        for name, one in candidates.items()
    }
    with locating(setup.tables):
        return diagnose_gradients(
            build.build_filter(config.changed("filter", marginal=False), setup.model),
            build.build_series(config, setup.tables),
            estimators=estimators,
            num_particles=config.filter.num_particles,
            num_keys=config.compare.num_keys,
            ess_threshold=config.filter.ess_threshold,
            checkpoint_steps=config.filter.checkpoint_steps,
            frozen=config.training.frozen,
            unfrozen=config.training.unfrozen,
            key=setup.key(0),
        )


def _tabulate(found: GradientReport, sizes: dict[str, int]) -> pd.DataFrame:
    rows = {
        name: {
            "log_likelihood": row.log_likelihood,
            "likelihood_spread": row.likelihood_std,
            "gradient_norm": np.linalg.norm(row.clipped_mean),
            "gradient_noise": row.clipped_std,
            "gradient_bias": row.bias,
            "gradient_error": row.error,
            "exploding": row.exploding,
            "num_failed": row.num_failed,
            "seconds": row.seconds,
            "bytes": sizes[name],
        }
        for name, row in found.rows.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("estimator")


def _show(report: Report, frame: pd.DataFrame, job: Job, reference: str | None) -> None:
    records = frame.reset_index().to_dict("records")
    against = "" if reference is None else f"; bias is against {reference!r}"
    against += "; error is at equal time"
    cell = lambda key, x: f"{x:.2f}" if key == "log_likelihood" else f"{x:.3g}"
    costs = lambda row: [f"{1000 * row['seconds']:.1f}", show_bytes(row["bytes"])]
    rows = [[x["estimator"], *(cell(k, x[k]) for k in _HEADINGS), *costs(x)] for x in records]
    report.add(
        terminal.table(["estimator", *_HEADINGS.values(), "ms", "memory"], rows),
        f"({job.config.compare.num_keys} gradients each, of {job.config.filter.num_particles} "
        f"particles, at the {'fitted' if job.run else 'starting'} values{against})",
        "",
        estimators=records,
    )


def _advise(
    report: Report, config: Config, found: GradientReport, chosen: Config, left_out: dict[str, str]
) -> None:
    advice = found.advice if found.recommended else _NONE_USABLE
    report.add(advice, *(f"{name!r} does not apply. {why}" for name, why in left_out.items()))
    if settings := _settings(config, chosen):
        options = shlex.join(word for setting in settings for word in ("--set", setting))
        report.add(f"To train with it, add: {options}")
    report.add(recommended=found.recommended, settings=settings, reference=found.reference)
    report.add(advice=advice, not_applicable=left_out)


def _settings(config: Config, chosen: Config) -> list[str]:
    """The overrides that turn the config into the chosen one."""
    old, new = build.resampler_keys(config), build.resampler_keys(chosen)
    changes = {f"resampler.{k}": x for k, x in new.items() if old.get(k) != x}
    for key in "exact", "twisted", "marginal", "block_size":
        if (value := getattr(chosen.filter, key)) != getattr(config.filter, key):
            changes[f"filter.{key}"] = "" if value is None else toml_value(value)
    return [f"{key}={value}" for key, value in changes.items()]


def _draw(path: Path, frame: pd.DataFrame) -> None:
    def bars(ax: Axes, values: pd.Series, label: str) -> None:
        drawn = ax.bar(frame.index.str.replace("_", "\n"), values, color="#2166ac", width=0.6)
        ax.bar_label(drawn, fmt="{:.3g}", fontsize="small")
        ax.set_ylabel(label)
        ax.margins(y=0.12)
        ax.spines[["top", "right"]].set_visible(False)

    measures = {
        "error at equal time": frame["gradient_error"],
        "gradient's noise": frame["gradient_noise"],
        "gradient's bias": frame["gradient_bias"],
        "time (ms)": 1000 * frame["seconds"],
        "memory (MB)": frame["bytes"] / 1e6,
    }
    panels = [lambda ax, k=k, x=x: bars(ax, x, k) for k, x in measures.items()]  # pyright: ignore[reportArgumentType]
    save_picture(path, panels)
