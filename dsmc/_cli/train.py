"""The work of `dsmc train`."""

import math
import os
from pathlib import Path
from typing import Any

import jax
import jax.random as jr
import numpy as np
from jaxtyping import PRNGKeyArray

from .._analysis.uncertainty import likelihood_error
from .._feynman_kac.state_space import AbstractStateSpaceModel
from .._resampling.discrete import SystematicResampler
from .._training.fit import fit
from .._training.parameters import named_parameters, split_parameters, unwrap
from .._training.result import FitError
from .._training.storage import save_model
from . import build, report
from .config import Config, EvaluationConfig
from .data import Table, read_series


def run(
    config: Config,
    tables: list[Table],
    *,
    save: Path | None,
    overwrite: bool,
    checkpoint: Path | None,
    quiet: bool,
) -> None:
    if save is not None:
        _check_destination(save, overwrite, checkpoint)
    options = config.training.model_dump()
    if config.training.validation is not None:
        held_out = config.data.model_copy(update={"path": config.training.validation})
        options["validation"] = build.build_series(read_series(held_out))

    with jax.enable_x64(config.precision == "float64"):
        start, series = build.build_model(config), build.build_series(tables)
        trained, _ = split_parameters(start, None, options["frozen"], options["unfrozen"])
        fit_key, evaluation_key = jr.split(jr.key(np.uint32(config.seed)))
        try:
            result = fit(
                build.build_filter(config, start),
                series,
                build.build_optimiser(config),
                num_particles=config.filter.num_particles,
                resampler=build.build_resampler(config),
                ess_threshold=config.filter.ess_threshold,
                checkpoint_steps=config.filter.checkpoint_steps,
                checkpoint_file=checkpoint,
                progress=not quiet,
                key=fit_key,
                **options,
            )
        except FitError as error:
            if error.result.num_skipped < error.result.num_steps:
                _save(save, unwrap(error.result.model), "last good")
            raise
        fitted = unwrap(result.model)
        report.print_parameters(named_parameters(start), named_parameters(fitted), set(trained))
        try:
            value, error = _log_likelihood(fitted, tables, config.evaluation, evaluation_key)
            report.print_likelihood(value, error, **config.evaluation.model_dump())
            report.print_course(result)
        finally:
            _save(save, fitted, "fitted")


def _check_destination(save: Path, overwrite: bool, checkpoint: Path | None) -> None:
    """Finds out before the fit, and not after it, that its result cannot be kept."""
    if checkpoint is not None and save.resolve() == checkpoint.resolve():
        raise ValueError("--save and --checkpoint name the same file. Give each its own.")
    if save.exists() and not (overwrite and save.is_file()):
        remedy = "Pass --overwrite to replace it" if save.is_file() else "Give a file's name"
        raise ValueError(f"{save} already exists. {remedy}.")
    folder = next(parent for parent in save.resolve().parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise ValueError(f"Cannot save to {save}: {folder} is not a folder that you may write in.")


def _save(path: Path | None, model: AbstractStateSpaceModel, which: str) -> None:
    if path is not None:
        save_model(path, model)
        print(f"Saved the {which} model to {path}.")


def _log_likelihood(
    model: AbstractStateSpaceModel,
    tables: list[Table],
    settings: EvaluationConfig,
    key: PRNGKeyArray,
) -> tuple[float, float]:
    """With its standard error, by a filter that is unbiased whichever one trained the model."""
    longest = max(len(table.ys) for table in tables)
    estimates = []
    for table, own_key in zip(tables, jr.split(key, len(tables)), strict=True):
        # Series padded to one length share one compiled filter.
        rows = np.minimum(np.arange(longest), len(table.ys) - 1)
        padded = table.take(rows)._asdict() | {"length": len(table.ys)}
        options: dict[str, Any] = (
            padded | settings.model_dump() | {"resampler": SystematicResampler()}
        )
        estimates.append(likelihood_error(model, key=own_key, **options))
    total = sum(estimate.log_likelihood for estimate in estimates)
    return total, math.hypot(*(estimate.standard_error for estimate in estimates))
