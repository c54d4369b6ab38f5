"""A residual network whose first layer is random, trained by a filter over its minibatches.

    python -m benchmarks.paper.bayesian_network --size small
    python -m benchmarks.paper.bayesian_network --size paper --cifar cifar-10-batches-bin

Without `--cifar` it runs on scikit-learn's digits, whose figures do not compare with the paper's.
"""

import dataclasses
import functools
from pathlib import Path

import jax.random as jr
import numpy as np
import optax
from sklearn.metrics import accuracy_score, f1_score

import dsmc

from ..common import mean_and_error, print_table
from . import harness, labelled_images, online
from .classifier import Classifier, predict
from .fingerprint import fingerprint
from .resnet import ResNet

METHODS = harness.resamplers(
    paper={"solver": "jentzen_kloeden", "stochastic": True},
    epsilon=1.0,
    temperature=0.3,
    alpha=0.7,
    block_size=4,
)
del METHODS["multinomial"]
ESS_THRESHOLD = 0.5
# The fewest that put a resampling inside the gradient.
BATCHES_PER_UPDATE = 2
RESNET_18 = (64, 64, 64, 128, 128, 256, 256, 512, 512)


@dataclasses.dataclass(frozen=True)
class Size:
    widths: tuple[int, ...]
    batch: int
    epochs: int
    averaged: int
    rate: float
    seeds: int
    particles: int = 8


SIZES = {
    "smoke": Size((8, 16), batch=32, epochs=3, averaged=2, rate=1e-2, seeds=1),
    "small": Size((16, 32, 64), batch=32, epochs=20, averaged=10, rate=3e-3, seeds=3),
    "paper": Size(RESNET_18, batch=128, epochs=200, averaged=10, rate=1e-3, seeds=5),
}


def epoch_of(data, batch, rng):
    """Yields each update's labels and images. Those left over wait for another shuffle."""
    order = rng.permutation(len(data.labels))
    whole = len(order) - len(order) % (BATCHES_PER_UPDATE * batch)
    for rows in order[:whole].reshape(-1, BATCHES_PER_UPDATE, batch):
        yield data.labels[rows], data.images[rows]


@functools.cache
def adam(rate):
    """One object for every seed, so that they share a compiled update."""
    return optax.adam(rate)


def begin(data, size, resampler, seed):
    """An untrained learner, and the function that updates it with some labels and images."""
    if len(data.labels) < BATCHES_PER_UPDATE * size.batch:
        raise ValueError(
            f"An update takes {BATCHES_PER_UPDATE * size.batch} images, but there are only "
            f"{len(data.labels)} to train on. Give more, or a smaller `--size`."
        )
    network_key, filter_key = jr.split(jr.key(seed))
    network = ResNet(data.images.shape[-1], size.widths, labelled_images.CLASSES, key=network_key)
    optimiser = adam(size.rate)
    settings = {"num_particles": size.particles, "ess_threshold": ESS_THRESHOLD}
    first = data.labels[: size.batch], data.images[: size.batch]
    learner = online.begin(Classifier(network), optimiser, *first, key=filter_key, **settings)
    return learner, lambda learner, *rows: online.update(
        learner, optimiser, *rows, resampler=resampler, **settings
    )


def train(data, size, resampler, seed, checkpoint):
    """Saves the model, the optimiser and the particles after each epoch, and goes on from there."""
    learner, update = begin(data, size, resampler, seed)
    per_epoch = len(data.labels) // (BATCHES_PER_UPDATE * size.batch)
    if checkpoint.exists():
        learner = dsmc.load_model(checkpoint, like=learner)
    for epoch in range(int(learner.updates) // per_epoch, size.epochs):
        for labels, images in epoch_of(data, size.batch, np.random.default_rng([seed, epoch])):
            learner = update(learner, labels, images)
        if learner.state.result != dsmc.RESULTS.successful:
            break
        dsmc.save_model(checkpoint, learner)
    return learner


def run(data, held_out, size, resampler, seed, store, name):
    """Scores the last cloud, and the mean of the probabilities after each of the last epochs."""

    def chances_after(epochs):
        so_far = dataclasses.replace(size, epochs=epochs)
        learner = train(data, so_far, resampler, seed, store.path(name, ".checkpoint"))
        cloud, steps = learner.state.particles, int(learner.state.index)
        chances = predict(learner.model, cloud, held_out.images, data.images[:500])
        return {"chances": chances.tolist(), "resampled": int(learner.resamplings) / steps}

    last = range(size.epochs - size.averaged + 1, size.epochs + 1)
    ends = [store.get(f"{name} epoch {epochs}", chances_after, epochs) for epochs in last]
    chances = np.array([end["chances"] for end in ends])
    if not np.isfinite(chances).all():
        return {"failed": True}
    return {
        "failed": False,
        "accuracy": accuracy_score(held_out.labels, chances[-1].argmax(-1)),
        "f1": f1_score(held_out.labels, chances[-1].argmax(-1), average="macro"),
        "averaged": accuracy_score(held_out.labels, chances.mean(0).argmax(-1)),
        "resampled": ends[-1]["resampled"],
    }


def summary(runs):
    good = [run for run in runs if not run["failed"]]
    column = lambda name, digits=2: mean_and_error([run[name] for run in good], 100, digits)
    failed = f"{len(runs) - len(good)} of {len(runs)}"
    return *map(column, ("accuracy", "f1", "averaged")), column("resampled", 0), failed


def main(argv=None):
    parser = harness.parser(__doc__, METHODS)
    parser.add_argument("--cifar", type=Path, help="the folder of CIFAR-10's binary version")
    parser.add_argument("--validate", action="store_true", help="to tune: score no test image")
    args = parser.parse_args(argv)
    if args.size == "paper" and args.cifar is None:
        parser.error("The paper's size is for CIFAR-10. Give its folder with --cifar.")
    try:
        data, held_out = labelled_images.load(args.cifar, args.validate)
    except ValueError as error:
        parser.error(str(error))
    size = SIZES[args.size]
    store = harness.open_store(args, f"bayesian_network/{fingerprint(size, *data, *held_out)}")

    @functools.cache
    def prepared(resampler, num_particles):
        own = dataclasses.replace(size, particles=num_particles)
        learner, update = begin(data, own, resampler, 0)
        labels, images = next(epoch_of(data, size.batch, np.random.default_rng(0)))
        return functools.partial(update, learner, labels, images)

    first_update = lambda **settings: prepared(**settings)()
    counts = harness.particles_for(args, store, METHODS, size.particles, first_update)

    def result(method, seed):
        name, own = f"{method} {seed}", dataclasses.replace(size, particles=counts[method])
        return store.get(name, run, data, held_out, own, METHODS[method], seed, store, name)

    seeds = args.seeds or range(size.seeds)
    results = {method: [result(method, seed) for seed in seeds] for method in args.methods}
    print_table(
        f"{len(held_out.labels)} {'validation' if args.validate else 'test'} images of "
        f"{'CIFAR-10' if args.cifar else 'the digits'}, in %: mean ± standard error over seeds",
        ["Method", "Accuracy", "F1", f"Over {size.averaged} epochs", "Steps resampled", "Failed"],
        [[method, *summary(runs)] for method, runs in results.items()],
    )
    return results


if __name__ == "__main__":
    main()
