"""What the paper's experiments share: the resamplers compared, the flags, and resumable fits."""

import argparse
from pathlib import Path

import dsmc

from ..common import PICTURES, RESULTS, Store

SIZES = {
    "smoke": "seconds, to check that it runs",
    "small": "what two cores can do",
    "paper": "the paper's own",
}


def resamplers(*, paper, epsilon, temperature, alpha):
    """The methods compared. `paper` holds the settings of the paper's diffusion."""
    return {
        "default": dsmc.DiffusionResampler(),
        "paper": dsmc.DiffusionResampler.paper(**paper),
        "transport": dsmc.OptimalTransportResampler(epsilon, relative=False, gradient="unrolled"),
        "gumbel": dsmc.GumbelResampler(temperature),
        "soft": dsmc.SoftResampler(alpha, scheme="multinomial"),
        "stop-gradient": dsmc.StopGradientResampler(scheme="multinomial"),
        "multinomial": dsmc.MultinomialResampler(),
    }


def parser(description, methods):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    sizes = "; ".join(f"{name}: {meaning}" for name, meaning in SIZES.items())
    parser.add_argument("--size", choices=SIZES, default="small", help=sizes)
    parser.add_argument("--methods", nargs="+", choices=methods, default=list(methods))
    parser.add_argument("--seeds", nargs="+", type=int, help="in place of the size's own")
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
