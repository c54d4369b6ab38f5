"""The work of `dsmc train`."""

import contextlib
import dataclasses
import itertools
import shutil
import warnings
from pathlib import Path

import numpy as np
from jaxtyping import ArrayLike

import dsmc

from ..._feynman_kac.base import Model
from ..._tables import Table, read_series
from ..config import build
from ..config.overrides import WHOLE_DATA
from ..errors import Advice
from ..output.plots import MOST_SERIES, draw_states, save_picture
from ..output.tables import write_table
from ..output.terminal import Report, command, say, table, warn, working
from ..runs import folders
from ..runs.filtering import ExactFiltering, evaluation, locating
from ..runs.fit_checks import check_residuals
from ..runs.gradient_memory import check_gradient
from ..runs.jobs import Job
from ..runs.prepare import Setup, as_trained, prepared
from ..runs.results import report_files


def train(job: Job) -> Report:
    report, path, steps = Report(), job.config.training.validation, list[dsmc.FitStep]()
    held_out = path and read_series(job.config.other_data(path))
    with prepared(job) as setup, contextlib.ExitStack() as held:
        with working("Checking the model", job.quiet):
            if setup.config.filter.exact:
                ExactFiltering(setup).check("Training", gradient=True)
            else:
                # To compile it is to learn that it can run, before an earlier run is replaced.
                check_gradient(setup, setup.config, "Training", measure=job.destination.overwrite)
            evaluation(setup, "Scoring the fit")
        if (run := job.run) is None:
            run = _begin(job, setup)
            held.enter_context(folders.using(run.folder, training=True))
        try:
            _finish(job, setup, run, _fit(job, setup, held_out, run, report, steps), report)
        except BaseException as error:
            _note_the_end(job, run, error, has_progress=bool(job.run or steps))
            raise
    report_files(report, run.folder)
    report.add(f"Next: {command('forecast', run.folder)}")
    return report


def _begin(job: Job, setup: Setup) -> folders.Run:
    """Makes the folder, with a copy of every file that the run reads."""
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
    return run


def _fit(
    job: Job,
    setup: Setup,
    held_out: list[Table] | None,
    run: folders.Run,
    report: Report,
    steps: list[dsmc.FitStep],
) -> dsmc.FitResult:
    """The first step that is not skipped goes in `steps`."""
    config, exact = setup.config, setup.config.filter.exact

    def note_first(step: dsmc.FitStep) -> None:
        if not (steps or step.skipped):
            steps.append(step)
            note_resumed()

    def note_resumed() -> None:
        # Only once a step is taken has the checkpoint accepted a resumed run's settings.
        if job.run is not None:
            run.record.update(job.record, status="running")
            run.write_config(config)

    options = config.training.model_dump()
    options["validation"] = held_out and setup.series(held_out)
    options |= WHOLE_DATA if exact else {"optimiser": build.build_optimiser(config)}
    if not job.quiet:
        say("Compiling the gradient...")
    with locating(setup.tables, exact), warnings.catch_warnings():
        show = warnings.showwarning
        warnings.showwarning = lambda x, *rest: show(_for_a_config(x, run, report), *rest)
        result = dsmc.fit(
            setup.model if exact else build.build_filter(config, setup.model, training=True),
            setup.series(setup.tables),
            likelihood=build.build_likelihood(config),
            checkpoint_file=run.folder / folders.CHECKPOINT,
            callbacks=[note_first],
            progress=not job.quiet,
            key=setup.key(0),
            **options,
        )
    note_resumed()
    return result


def _for_a_config(warning: Warning | str, run: folders.Run, report: Report) -> Warning | str:
    if isinstance(warning, dsmc.BiasedLikelihoodWarning):
        report.add(likelihood_bias=warning.bias)
        return (
            f"In training: {warning.cause} Raise `filter.num_particles`, declare your model's "
            "`state_support`, or remove the table [resampler]."
        )
    if isinstance(warning, dsmc.ExplodingGradientWarning):
        return f"{warning.cause} To find a steadier estimator: {command('compare', run.folder)}"
    return warning


def _finish(
    job: Job, setup: Setup, run: folders.Run, result: dsmc.FitResult, report: Report
) -> None:
    # Without the wrappers that the config added, but with any of the user's own.
    layers = lambda x: [x, *layers(x.model)] if isinstance(getattr(x, "model", 0), Model) else [x]
    fitted = layers(result.model)[-len(layers(setup.model))]
    dsmc.save_model(run.folder / folders.MODEL, fitted)
    _report_parameters(report, run.folder, setup, fitted)
    write_table(run.folder / "loss.csv", dsmc.to_frame(result).reset_index())
    save_picture(run.folder / "loss.png", [lambda ax: dsmc.plot.loss(result, ax=ax)])
    config = as_trained(setup.config, job, result.choice and result.choice.name)
    setup = dataclasses.replace(setup, config=config, model=fitted)
    with working("Scoring the fit", job.quiet):
        scoring = evaluation(setup, "Scoring the fit")
        scoring.report_likelihood(report)
        for number, (_, solution) in enumerate(itertools.islice(scoring.solutions(), MOST_SERIES)):
            draw_states(run.folder / "fit", number, setup, solution)
        check_residuals(scoring, report)
    _report_course(report, result)
    run.update(status="finished", results=dict(report.facts))


def _note_the_end(job: Job, run: folders.Run, error: BaseException, has_progress: bool) -> None:
    resume = command("train", run.folder, "--resume")
    if isinstance(error, dsmc.StorageError) and error.problem and job.run is not None:
        raise ValueError(f"{error.problem}. Undo that change, or train a new run.") from error
    if run.record["status"] == "running":
        run.update(status="interrupted" if isinstance(error, KeyboardInterrupt) else "failed")
    if isinstance(error, KeyboardInterrupt):
        error.add_note(Advice(f"The run is kept. To go on: {resume}"))
    elif not (has_progress or (run.folder / folders.MODEL).exists()):
        shutil.rmtree(run.folder, ignore_errors=True)
    elif isinstance(error, dsmc.FitError):
        remedy = "other starting values" if job.config.filter.exact else "a lower learning rate"
        error.add_note(Advice(f"{run.folder} keeps the last good model. Try {remedy}."))
    elif run.record["status"] == "failed":
        error.add_note(Advice(f"The fit is kept in {run.folder}. To go on: {resume}"))


def _report_parameters(report: Report, folder: Path, setup: Setup, fitted: Model) -> None:
    before, training = dsmc.named_parameters(setup.model), setup.config.training
    after = {name: np.asarray(x) for name, x in dsmc.named_parameters(fitted).items() if x.size}
    trained, _ = dsmc.split_parameters(setup.model, None, training.frozen, training.unfrozen)
    rows = [(k, _show(before[k]), _show(x) if k in trained else "frozen") for k, x in after.items()]
    listed = {name: x for name, x in after.items() if x.size <= 10_000}
    report.add(table(("parameter", "start", "fitted"), rows), "", parameters=listed)
    frame = dsmc.to_frame({name: before[name] for name in listed}).set_axis(["start"], axis=1)
    frame["fitted"] = dsmc.to_frame(listed)["value"]
    frame["trained"] = [name in trained for name, x in listed.items() for _ in range(x.size)]
    write_table(folder / "parameters.csv", frame.reset_index())


def _report_course(report: Report, result: dsmc.FitResult) -> None:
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
        kept = f"Kept step {step} of {result.num_steps}, with the best validation loss, {loss:.3f}."
        report.add(kept, best_step=step, validation_loss=loss)
    if result.num_skipped:
        warn(f"Skipped {result.num_skipped} of {result.num_steps} steps. {result.failure}")


def _show(value: ArrayLike) -> str:
    if (array := np.asarray(value)).size > 16:
        return f"{' × '.join(map(str, array.shape))} values"
    return np.array2string(array, separator=", ", formatter={"float_kind": lambda x: f"{x:.6g}"})
