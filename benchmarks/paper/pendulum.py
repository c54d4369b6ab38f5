"""Learns a pendulum's dynamics and its appearance from one film of 32 × 32 pixels.

python -m benchmarks.paper.pendulum --setting tempered
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np
import optax
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import dsmc

from ..common import mean_and_error, print_table
from . import harness
from .pendulum_models import SIDE, START, STEPS, Decoder, Film, SirenMove, paint, swing

RESAMPLERS = harness.resamplers(paper={"stochastic": True}, epsilon=0.5, temperature=0.3, alpha=0.7)
# Remedies for the sharp setting's exploding gradients. 0.9 beat 0.5 on seed 100.
RESAMPLERS["discounted"] = dsmc.DiffusionResampler(gradient_discount=0.9)
RESAMPLERS["weights"] = dsmc.DiffusionResampler(weight_discount=0.0)
RESAMPLERS["both"] = dsmc.DiffusionResampler(weight_discount=0.0, gradient_discount=0.98)
METHODS = [name for name in RESAMPLERS if name not in ("blocks", "stop-gradient", "multinomial")]


class Setting(NamedTuple):
    process_variance: tuple[float, float]
    additive_noise: bool
    assumed_pixel_noise: float
    power: float
    first_resampling: int
    adam_b2: float


class Size(NamedTuple):
    runs: int
    particles: int
    steps: int
    learning_rate: float
    frames: int = STEPS + 1


SETTINGS = {
    "tempered": Setting((0.01, 0.01), False, 0.1, 1e-4 / SIDE**2, 1, 0.999),
    "sharp": Setting((0.0, 0.1), True, 0.05, 1.0, 11, 0.99),
}
SIZES = {
    "smoke": dict.fromkeys(SETTINGS, Size(1, 2, 2, 1e-4, frames=13)),
    "small": {"tempered": Size(3, 4, 3000, 1e-4), "sharp": Size(3, 8, 1500, 2e-4)},
    "paper": {"tempered": Size(5, 32, 3000, 1e-4), "sharp": Size(9, 16, 1500, 2e-4)},
}


class Delayed(dsmc.AbstractResampler):
    """Leaves the particles alone until step `first`, by when the particles have drawn apart."""

    resampler: dsmc.AbstractResampler
    first: int

    def __call__(self, particles, ctx=None, *, key):
        return self.attempt_before(None, particles, ctx, key=key)[0]

    def attempt_before(self, move, particles, ctx, *, key):
        resample = lambda: self.resampler.attempt_before(move, particles, ctx, key=key)
        leave = lambda: (particles, dsmc.RESULTS.successful)
        return jax.lax.cond(ctx.index < self.first, leave, resample)


def make_data(setting, frames, seed):
    """The frames without and with their noise."""
    truth = Film(swing, paint, setting.process_variance, pixel_noise=0.01)
    path = dsmc.simulate(truth, num_steps=frames, key=jr.key(seed))
    return np.asarray(jax.vmap(paint)(path.states)), path.observations


def unroll(model, frames):
    """The film that the model predicts from the start alone, with no noise."""
    step = lambda x, _: (model.move(x, jnp.zeros(2)), model.render(x))
    return np.clip(jax.lax.scan(step, jnp.array(START), length=frames)[1], 0, 1)


def quality(clean, predicted):
    mean = lambda metric: float(
        np.mean([metric(a, b, data_range=1) for a, b in zip(clean, predicted, strict=True)])
    )
    return {"SSIM": mean(structural_similarity), "PSNR": mean(peak_signal_noise_ratio)}


def run(store, method, seed, setting, size, **options):
    clean, frames = make_data(setting, size.frames, seed)
    move_key, decoder_key, key = jr.split(jr.fold_in(jr.key(seed), 1), 3)
    move, render = SirenMove(setting.additive_noise, key=move_key), Decoder(key=decoder_key)
    model = Film(move, render, setting.process_variance, setting.assumed_pixel_noise)
    adam = optax.adam(size.learning_rate, b2=setting.adam_b2)
    result = harness.train(
        store,
        f"{method}/{seed}",
        dsmc.Tempered(model, setting.power),
        frames,
        optax.chain(optax.clip_by_global_norm(1.0), adam),
        num_steps=size.steps,
        num_particles=size.particles,
        resampler=Delayed(RESAMPLERS[method], setting.first_resampling),
        key=key,
        **options,
    )
    predicted = unroll(result.model.model, size.frames)
    outcome = {"failed": result.stop_reason == "failed", "stills": stills(predicted).tolist()}
    return quality(clean, predicted) | outcome


def stills(film):
    return np.hstack(film[np.linspace(0, len(film) - 1, 12).astype(int)])


def draw(strips, path):
    size = 9, 0.72 * len(strips)
    figure, axes = plt.subplots(len(strips), figsize=size, layout="constrained")
    for axis, (name, strip) in zip(axes, strips.items(), strict=True):
        axis.imshow(strip, cmap="gray", vmin=0, vmax=1)
        axis.set(xticks=[], yticks=[])
        axis.set_ylabel(name, rotation=0, ha="right", va="center")
    figure.savefig(path, dpi=90, bbox_inches="tight")


def main(argv=None):
    parser = harness.parser(__doc__, METHODS)
    parser.add_argument("--setting", choices=SETTINGS, required=True)
    args = parser.parse_args(argv)
    store = harness.open_store(args, f"pendulum/{args.setting}")
    setting, size = SETTINGS[args.setting], SIZES[args.size][args.setting]
    seeds = args.seeds or range(size.runs)
    results = {
        name: [store.get(f"{name}/{s}", run, store, name, s, setting, size) for s in seeds]
        for name in args.methods
    }

    films = [make_data(setting, size.frames, seed)[0] for seed in seeds]
    strips = {"true": stills(films[0])} | {
        name: runs[0]["stills"] for name, runs in results.items()
    }
    draw(strips, args.pictures / f"paper-pendulum-{args.setting}.png")
    still = [quality(film, np.broadcast_to(film.mean(axis=0), film.shape)) for film in films]
    rows = []
    for name, runs in (results | {"the mean frame": still}).items():
        sound = [r for r in runs if not r.get("failed")]
        ssim, psnr = ([r[metric] for r in sound] for metric in ("SSIM", "PSNR"))
        failed = f"{len(runs) - len(sound)} / {len(runs)}"
        rows.append([name, mean_and_error(ssim, digits=3), mean_and_error(psnr, digits=1), failed])
    print_table("The predicted film", ["Method", "SSIM", "PSNR", "Failed"], rows)
    return results


if __name__ == "__main__":
    main()
