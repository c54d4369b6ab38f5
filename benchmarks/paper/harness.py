"""What the paper's experiments share: the resamplers compared, the flags, and resumable fits."""

import argparse
import functools
from pathlib import Path

import equinox as eqx
import jax.random as jr

import dsmc

from ..common import PICTURES, RESULTS, Store, time_together

SIZES = {
    "smoke": "seconds, to check that it runs",
    "small": "what two cores can do",
    "paper": "the paper's own",
}


def resamplers(*, paper, epsilon, temperature, alpha, block_size=64):
    """The methods compared. `paper` holds the settings of the paper's diffusion."""
    return {
        "diffusion": dsmc.DiffusionResampler(),
        "projected": dsmc.ProjectedResampler(),
        "blocks": dsmc.BlockResampler(dsmc.DiffusionResampler(), block_size),
        "paper": dsmc.DiffusionResampler.paper(**paper),
        "transport": dsmc.OptimalTransportResampler(epsilon, relative=False, gradient="unrolled"),
        "gumbel": dsmc.GumbelResampler(temperature),
        "soft": dsmc.SoftResampler(alpha, scheme="multinomial"),
        "stop-gradient": dsmc.StopGradientResampler(scheme="multinomial"),
        "multinomial": dsmc.MultinomialResampler(),
    }


@eqx.filter_jit
@eqx.filter_grad
def filter_gradient(model, ys, **options):
    return dsmc.smc(model, ys, key=jr.key(0), throw=False, **options).log_likelihood


def particles_for(args, store, methods, n, gradient):
    """Each method's number of particles: the paper's `n`, or more where the cost is linear in it.

    `gradient` takes `resampler` and `num_particles`, and is what gets timed. With
    `--projected-particles` nothing is timed, and blocks get the paper's `n`.
    """

    diffusion = functools.partial(gradient, resampler=methods["diffusion"], num_particles=n)

    def match(resampler, count=n, tries=5):
        own = functools.partial(gradient, resampler=resampler, num_particles=count)
        seconds, budget = time_together(own, diffusion, rounds=9)
        if seconds > 0.9 * budget or tries == 1:
            return count, seconds / budget
        return match(resampler, round(count * budget / seconds), tries - 1)

    counts = dict.fromkeys(args.methods, n)
    for name in {"projected", "blocks"} & set(args.methods):
        if args.projected_particles:
            counts[name] = args.projected_particles if name == "projected" else n
            continue
        counts[name], ratio = store.get(f"particles/{name}", match, methods[name])
        print(f"{name}: N = {counts[name]} takes {ratio:.2f} times diffusion's time at {n}.")
    return counts


def parser(description, methods):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    sizes = "; ".join(f"{name}: {meaning}" for name, meaning in SIZES.items())
    parser.add_argument("--size", choices=SIZES, default="small", help=sizes)
    parser.add_argument("--methods", nargs="+", choices=methods, default=list(methods))
    parser.add_argument("--seeds", nargs="+", type=int, help="in place of the size's own")
    untimed = "give projected resampling this many, and not as many as take diffusion's time"
    parser.add_argument("--projected-particles", type=int, metavar="N", help=untimed)
    parser.add_argument("--results", type=Path, default=RESULTS, help="a folder to resume from")
    parser.add_argument("--pictures", type=Path, default=PICTURES, help="a folder to draw in")
    return parser


def open_store(args, experiment):
    args.pictures.mkdir(parents=True, exist_ok=True)
    return Store(args.results / experiment / args.size)


def train(store, name, model, ys, optimiser, **settings):
    """`dsmc.fit`, resumed from the store. A run that fails is a result, so nothing is raised."""
    checkpoint = store.path(name, ".checkpoint")
    return dsmc.fit(model, ys, optimiser, checkpoint_file=checkpoint, throw=False, **settings)
