"""The work of `dsmc train`."""

import contextlib
import dataclasses
import itertools
import shutil
import warnings
from pathlib import Path

import numpy as np
from jaxtyping import ArrayLike

from ... import plot
from ..._feynman_kac.base import Model, layers
from ..._reporting.frames import to_frame
from ..._tables import Table, read_series
from ..._training.fit import fit
from ..._training.parameters import named_parameters, split_parameters
from ..._training.result import (
    BiasedLikelihoodWarning,
    ExplodingGradientWarning,
    FitError,
    FitResult,
    FitStep,
)
from ..._training.storage.files import StorageError, read_file, save_model
from ..config import build
from ..config.schema import Config
from ..errors import Advice
from ..output.plots import MOST_SERIES, save_picture
from ..output.tables import write_table
from ..output.terminal import Report, command, count, say, table, warn, working
from ..runs import folders, locks, shapes
from ..runs.exact import ExactFiltering, explaining_exactness
from ..runs.filtering import locating
from ..runs.fit_checks import check_residuals
from ..runs.gradient_memory import gradient_cost
from ..runs.jobs import Job
from ..runs.memory import announce
from ..runs.prepare import Setup, as_trained, prepared
from ..runs.results import report_files
from .states import draw_filtered, evaluation

_MOST_SHOWN = 16
_MOST_LISTED = 10_000


def train(job: Job) -> Report:
    path = job.config.training.validation
    held_out = path and read_series(job.config.other_data(path))
    with prepared(job) as setup, contextlib.ExitStack() as held:
        config = setup.config
        with working("Checking the model", job.quiet):
            if held_out is not None:
                shapes.check_against_data(setup.model, config, held_out)
            if config.filter.exact:
                ExactFiltering(setup).check("Training", gradient=True)
            else:
                seconds = gradient_cost(setup, config, "Training").seconds
                steps = config.training.num_steps
                announce(f"Training for {count(steps, 'step')}", steps * seconds, job.quiet)
            evaluation(setup, "Scoring the fit", job.quiet)
        run = job.run or _begin(job, setup, held)
        try:
            report = Report()
            _finish(job, setup, run, _fit(job, setup, held_out, run, report), report)
        except BaseException as error:
            _note_the_end(job, run, error)
            raise
    report_files(report, run.folder)
    report.add(f"Next: {command('forecast', run.folder)}")
    return report


def _begin(job: Job, setup: Setup, held: contextlib.ExitStack) -> folders.Run:
    """Makes the folder, with a copy of every file that the run reads, and locks it in `held`."""
    config = setup.config

    def keep(source: Path, name: str | Path) -> Path:
        (run.folder / name).parent.mkdir(parents=True, exist_ok=True)
        return Path(shutil.copyfile(source, run.folder / name))

    with job.destination.drafting("train", status="running", **job.record) as run:
        for section, key in ("data", "path"), ("training", "validation"), ("forecast", "inputs"):
            if (path := getattr(getattr(config, section), key)) is not None:
                name = f"{section}-{key}".removesuffix("-path") + path.suffix
                config = config.changed(section, **{key: keep(path, f"inputs/{name}")})
        if config.code is not None:
            files = setup.code_files()
            copies = [keep(file, "code" / file.relative_to(files[0].parent)) for file in files]
            config = config.changed("model", kind=f"{copies[0]}:{config.code[1]}")
        run.write_config(config)
        held.enter_context(locks.using(run.folder, training=True))
    return run


def _fit(
    job: Job, setup: Setup, held_out: list[Table] | None, run: folders.Run, report: Report
) -> FitResult:
    config, resumed = setup.config, [job.run] if job.run else []

    def note_resumed(_: FitStep | None = None) -> None:
        # Only once a step is taken has the checkpoint accepted a resumed run's settings.
        if resumed:
            resumed.pop().record.update(job.record, status="running")
            run.write_config(config)

    options = config.training.model_dump()
    options["validation"] = held_out and build.build_series(config, held_out)
    if config.filter.exact:
        options |= {"model": setup.model}
        options |= {"window": None, "burn_in": 0, "carry_state": None}
        options |= {"batch_size": None, "num_keys": 1}
    else:
        options["model"] = build.build_filter(config, setup.model)
        options["optimiser"] = build.build_optimiser(config)
    if not job.quiet:
        say("Compiling the gradient...")
    explaining = explaining_exactness if config.filter.exact else contextlib.nullcontext
    with locating(setup.tables), explaining(), warnings.catch_warnings():
        show = warnings.showwarning
        warnings.showwarning = lambda x, kind, *rest: show(
            _for_a_config(x, run, report), kind, *rest
        )
        result = fit(
            ys=build.build_series(config, setup.tables),
            likelihood=build.build_likelihood(config),
            checkpoint_file=run.folder / folders.CHECKPOINT,
            callbacks=[note_resumed],
            progress=not job.quiet,
            key=setup.key(0),
            **options,
        )
    note_resumed()
    return result


def _for_a_config(warning: Warning | str, run: folders.Run, report: Report) -> Warning | str:
    if isinstance(warning, BiasedLikelihoodWarning):
        report.add(likelihood_bias=warning.bias)
        return (
            f"In training: {warning.cause} Raise `filter.num_particles`, declare your model's "
            "`state_support`, or remove the table [resampler]."
        )
    if isinstance(warning, ExplodingGradientWarning):
        return f"{warning.cause} To find a steadier estimator: {command('compare', run.folder)}"
    return warning


def _finish(job: Job, setup: Setup, run: folders.Run, result: FitResult, report: Report) -> None:
    config = setup.config
    # Without the wrappers that the config added, but with any of the user's own.
    fitted = layers(result.model)[-len(layers(setup.model))]
    save_model(run.folder / folders.MODEL, fitted)
    _report_parameters(report, run.folder, config, setup.model, fitted)
    write_table(run.folder / "loss.csv", to_frame(result).reset_index())
    save_picture(run.folder / "loss.png", [lambda ax: plot.loss(result, ax=ax)])
    config = as_trained(config, job, result.choice and result.choice.name)
    setup = dataclasses.replace(setup, config=config, model=fitted)
    with working("Scoring the fit", job.quiet):
        scoring = evaluation(setup, "Scoring the fit", quiet=True)
        scoring.report_likelihood(report)
        shown = itertools.islice(scoring.solutions(), MOST_SERIES)
        for number, (series, solution, _) in enumerate(shown):
            draw_filtered(run.folder, "fit", number, setup, series, solution)
    with working("Checking the fit", job.quiet):
        check_residuals(scoring, report)
    _report_course(report, result)
    run.update(status="finished", results=dict(report.facts))


def _note_the_end(job: Job, run: folders.Run, error: BaseException) -> None:
    resume = command("train", run.folder, "--resume")
    if isinstance(error, StorageError) and error.problem and job.run is not None:
        raise ValueError(f"{error.problem}. Undo that change, or train a new run.") from error
    if run.record["status"] == "running":
        run.update(status="interrupted" if isinstance(error, KeyboardInterrupt) else "failed")
    if isinstance(error, KeyboardInterrupt):
        error.add_note(Advice(f"The run is kept. To go on: {resume}"))
    elif isinstance(error, FitError) and error.result.num_skipped < error.result.num_steps:
        kept = f"{run.folder} keeps the last good model."
        remedy = (
            "other starting values"
            if job.config.filter.exact
            else "a lower `optimiser.learning_rate`"
        )
        error.add_note(Advice(f"{kept} Try {remedy}."))
    elif job.run is None and not _has_progress(run):
        shutil.rmtree(run.folder, ignore_errors=True)
    elif run.record["status"] == "failed":
        error.add_note(Advice(f"The fit is kept in {run.folder}. To go on: {resume}"))


def _has_progress(run: folders.Run) -> bool:
    path = run.folder / folders.CHECKPOINT
    return path.exists() and bool(np.isfinite(read_file(path)[0]["history"]).any())


def _report_parameters(
    report: Report, folder: Path, config: Config, start: Model, fitted: Model
) -> None:
    before, after = named_parameters(start), named_parameters(fitted)
    trained, _ = split_parameters(start, None, config.training.frozen, config.training.unfrozen)
    after = {name: np.asarray(x) for name, x in after.items() if x.size}
    rows = [
        (name, _show(before[name]), _show(value) if name in trained else "frozen")
        for name, value in after.items()
    ]
    listed = {name: x for name, x in after.items() if x.size <= _MOST_LISTED}
    report.add(table(("parameter", "start", "fitted"), rows), "", parameters=listed)
    frame = to_frame({name: before[name] for name in listed}).rename(columns={"value": "start"})
    frame["fitted"] = to_frame(listed)["value"]
    frame["trained"] = [name in trained for name, x in listed.items() for _ in range(x.size)]
    write_table(folder / "parameters.csv", frame.reset_index())


def _report_course(report: Report, result: FitResult) -> None:
    """Says nothing to people of a fit that took all its steps and skipped none."""
    report.add(**{key: getattr(result, key) for key in ("num_steps", "num_skipped", "stop_reason")})
    if result.choice is not None:
        said = [f"Trained with {result.choice.name!r}."] if result.choice.sampler else []
        report.add(*said, estimator=result.choice.name)
    if result.resampler is None and result.stop_reason == "finished":
        warn("The fit had not converged. Raise `training.num_steps`, with --resume.")
    if len(result.validation_steps):
        best = np.nanargmin(result.validation_losses)
        step, loss = result.validation_steps[best], result.validation_losses[best]
        report.add(
            f"Kept the model from step {step} of {result.num_steps}, whose validation loss of "
            f"{loss:.3f} was the lowest.",
            best_step=step,
            validation_loss=loss,
        )
    if result.num_skipped:
        warn(f"Skipped {result.num_skipped} of {result.num_steps} steps. {result.failure}")


def _show(value: ArrayLike) -> str:
    array = np.asarray(value)
    if array.size > _MOST_SHOWN:
        return f"{' × '.join(map(str, array.shape))} values"
    return np.array2string(array, separator=", ", formatter={"float_kind": lambda x: f"{x:.6g}"})
