"""A VRNN on the JSB chorales: `python -m benchmarks.chorales PATH/jsb-chorales-quarter.json`.

The data are those of Boulanger-Lewandowski, Bengio and Vincent (2012). Each method gets as many
updates as fit into one budget of CPU time. The settings were chosen on the validation split.
"""

import argparse
import functools
import json
import time
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np
import optax

import dsmc

from .common import PICTURES, RESULTS, Store, machine, mean_and_error, print_table

PARTICLES, BATCH, WINDOW, LOWEST_NOTE = 8, 8, 32, 21
SIZES = {"latent_size": 16, "memory_size": 96, "width": 96}
METHODS = {
    "diffusion": {"resampler": dsmc.DiffusionResampler()},
    "stop-gradient": {"resampler": dsmc.StopGradientResampler()},
    "systematic": {"resampler": dsmc.SystematicResampler()},
    "no resampling (IWAE)": {"resampler": dsmc.SystematicResampler(), "ess_threshold": 0},
}


def piano_rolls(path):
    def roll(chords):
        keys = np.zeros((len(chords), 88), np.int8)
        for row, notes in zip(keys, chords, strict=True):
            row[np.array(notes, int) - LOWEST_NOTE] = 1
        return keys

    return {name: list(map(roll, x)) for name, x in json.loads(Path(path).read_text()).items()}


def start(rolls, seed):
    model_key, proposal_key = jr.split(jr.key(seed))
    options = {"dropout": 0.3, "data_mean": np.concatenate(rolls["train"]).mean(axis=0), **SIZES}
    return dsmc.models.VRNN(88, observations="binary", key=model_key, **options).guided(
        key=proposal_key
    )


def optimiser(num_steps, rows):
    rate = optax.warmup_cosine_decay_schedule(0, 3e-3, min(30, num_steps // 2), num_steps)
    # The loss is a sum over all the rows.
    return optax.chain(optax.clip_by_global_norm(3.0 * rows), optax.adamw(rate, weight_decay=0.05))


def train(rolls, method, num_steps, seed=0, **options):
    return dsmc.fit(
        start(rolls, seed),
        list(map(dsmc.Series, rolls["train"])),
        optimiser(num_steps, sum(map(len, rolls["train"]))),
        num_steps=num_steps,
        num_particles=PARTICLES,
        batch_size=BATCH,
        window=WINDOW,
        carry_state=True,
        check_bias=False,
        progress=False,
        key=jr.key(seed),
        **METHODS[method] | options,
    ).model


@eqx.filter_jit
def _padded_likelihood(model, roll, length, key):
    options = {"num_particles": 128, "resampler": dsmc.SystematicResampler(), "ess_threshold": 0.5}
    return dsmc.smc(model, roll, length=length, key=key, **options).log_likelihood


def score(model, rolls, longest):
    """The log-likelihood for each time step, with 128 particles."""
    pad = lambda roll: np.pad(roll, ((0, longest - len(roll)), (0, 0)))
    one = lambda i, x: _padded_likelihood(model, pad(x), np.array(len(x), "int32"), jr.key(i))
    return sum(float(one(*item)) for item in enumerate(rolls)) / sum(map(len, rolls))


def plain_fivo(guided, rolls, key):
    """The same networks and dropout, with the filter written out, on a batch of windows."""
    model, size = guided.model, SIZES["latent_size"]
    bias = jax.scipy.special.logit(jnp.clip(model.emission.data_mean, 1e-4, 0.9999))
    gaussian = lambda out: (out[:size], jax.nn.softplus(out[size:]) + 1e-3)

    def move(memory, noise, y, seen, masks):
        loc, scale = gaussian(model.prior(memory))
        shift, factor = gaussian(guided.proposal.network(jnp.concatenate([memory, seen])))
        standard = shift + factor * noise
        z = loc + scale * standard
        logits = model.decoder(jnp.concatenate([masks[0] * memory, z])) + bias
        log_ratio = jnp.sum(jnp.log(factor) + (noise**2 - standard**2) / 2)
        log_weight = log_ratio + jax.nn.log_sigmoid((2 * y - 1) * logits).sum()
        return model.cell(jnp.concatenate([masks[1] * seen, z]), memory), log_weight

    def step(memory, row):
        y, noise, masks, offset = row
        seen = jax.nn.relu(model.embedding(y - model.emission.data_mean))
        memory, log_weights = jax.vmap(move, (0, 0, None, None, None))(
            memory, noise, y, seen, masks
        )
        places = (offset + jnp.arange(PARTICLES)) / PARTICLES
        chosen = jnp.sum(jnp.cumsum(jax.nn.softmax(log_weights))[None, :-1] < places[:, None], 1)
        return memory[chosen], jax.nn.logsumexp(log_weights) - np.log(PARTICLES)

    def bound(roll, key):
        keys, steps = jr.split(key, 3), len(roll)
        noise = jr.normal(keys[0], (steps, PARTICLES, size))
        masks = jr.bernoulli(keys[1], 0.7, (steps, 2, SIZES["width"])) / 0.7
        rows = roll.astype(float), noise, masks, jr.uniform(keys[2], (steps,))
        return jax.lax.scan(step, jnp.zeros((PARTICLES, SIZES["memory_size"])), rows)[1].sum()

    return -jax.vmap(bound)(rolls, jr.split(key, len(rolls))).sum()


def time_updates(rolls, rounds=6, steps=12):
    """CPU seconds for an update, and before the first. The methods take turns."""
    model, rule = start(rolls, 0), optimiser(steps, 1)
    moments = rule.init(eqx.filter(model, eqx.is_inexact_array))
    batch = np.concatenate(rolls["train"])[: BATCH * WINDOW].reshape(BATCH, WINDOW, -1)

    @eqx.filter_jit
    def update(model, moments, key):
        grad = eqx.filter_grad(plain_fivo)(model, batch, key)
        changes, moments = rule.update(grad, moments, eqx.filter(model, eqx.is_inexact_array))
        return eqx.apply_updates(model, changes), moments

    def by_hand(callbacks):
        for step in range(steps):
            callbacks[0](jax.block_until_ready(update(model, moments, jr.key(step))))

    runs = {name: functools.partial(train, rolls, name, steps) for name in METHODS}
    runs["FIVO in plain JAX"], found = by_hand, {}
    for _ in range(rounds):
        for name, run in runs.items():
            ticks = [time.process_time()]
            run(callbacks=[lambda _, ticks=ticks: ticks.append(time.process_time())])
            found.setdefault(name, []).append(np.diff(ticks))
    # A busy machine only ever adds time.
    return {name: [np.quantile(np.array(x)[:, 2:], 0.1), x[0][0]] for name, x in found.items()}


def fit_and_score(rolls, method, num_steps, seed, path):
    model, longest = (
        train(rolls, method, num_steps, seed),
        max(len(x) for split in rolls.values() for x in split),
    )
    dsmc.save_model(path, model)
    return [score(model, rolls[split], longest) for split in ("valid", "test")]


def draw(model, rolls):
    sampled = dsmc.simulate(model, num_steps=64, key=jr.key(0)).observations
    held_out = next(roll for roll in rolls["test"] if len(roll) >= 64)[:64]
    figure, axes = plt.subplots(2, figsize=(7, 4.5), sharex=True, layout="constrained")
    titles = "Drawn from the model", "By Bach, from the test split"
    for ax, roll, title in zip(axes, (sampled, held_out), titles, strict=True):
        steps, keys = np.nonzero(np.asarray(roll))
        ax.barh(keys + LOWEST_NOTE, 1, left=steps, height=0.9)
        ax.set(title=title, ylabel="MIDI note", ylim=(45, 97), xlim=(0, 64))
        ax.spines[["top", "right"]].set_visible(False)
    axes[1].set_xlabel("quarter note")
    figure.savefig(PICTURES / "chorale.png", dpi=110)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    parser.add_argument("--seconds", type=int, default=200, help="of CPU, to train each method")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--methods", nargs="*", default=list(METHODS), choices=METHODS)
    parser.add_argument("--results", default=RESULTS / "chorales")
    parser.add_argument("--picture", action="store_true")
    args = parser.parse_args(argv)
    rolls, store, rows = piano_rolls(args.path), Store(args.results), []
    times = store.get("times", time_updates, rolls)
    for method in args.methods:
        steps, scores = round(args.seconds / times[method][0]), []
        for seed in range(args.seeds):
            name = f"{method} {steps} {seed}"
            path = store.path(name, ".safetensors")
            scores.append(store.get(name, fit_and_score, rolls, method, steps, seed, path))
            if args.picture and seed == 0 and method == "diffusion":
                draw(dsmc.load_model(path, start(rolls, 0)), rolls)
        rows.append([method, steps, *map(mean_and_error, np.transpose(scores))])
    print(machine())
    print_table("Log-likelihood a time step", ["Method", "Updates", "Validation", "Test"], rows)
    base = times["FIVO in plain JAX"][0]
    rows = [[name, f"{x / base:.2f}", f"{first:.0f}"] for name, (x, first) in times.items()]
    print_table("CPU time", ["Method", "An update, over plain JAX's", "Before the first, s"], rows)


if __name__ == "__main__":
    main()
