"""Models that are linear and Gaussian given a volatility or a regime."""

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd

import dsmc


class Inflation(dsmc.AbstractStateSpaceModel):
    """Stock and Watson's (2007) trend. The log-variances of its steps and of the noise wander."""

    def initial(self, ctx):
        return {"trend": dsmc.Normal(0.0, 5.0), "log_variances": dsmc.Normal(jnp.zeros(2), 1.0)}

    def transition(self, x, ctx):
        return {
            "trend": dsmc.Normal(x["trend"], jnp.exp(x["log_variances"][0] / 2)),
            "log_variances": dsmc.Normal(x["log_variances"], 0.2),
        }

    def observation(self, x, ctx):
        return dsmc.Normal(x["trend"], jnp.exp(x["log_variances"][1] / 2))


def inflation(path):
    """`path` is statsmodels' macrodata.csv, whose first row has no inflation."""
    return Inflation(), pd.read_csv(path)["infl"].to_numpy()[1:], ["trend"]


class Target(dsmc.AbstractStateSpaceModel):
    """A target in the plane that flies straight, turns left or turns right."""

    def initial(self, ctx):
        return {
            "position": dsmc.Normal(jnp.zeros(2), 5.0),
            "velocity": dsmc.Normal(jnp.array([3.0, 0.0]), 1.0),
            "regime": dsmc.Categorical(jnp.ones(3)),
        }

    def transition(self, x, ctx):
        angle, (east, north) = jnp.array([0.0, 0.2, -0.2])[x["regime"]], x["velocity"]
        turned = jnp.cos(angle) * x["velocity"] + jnp.sin(angle) * jnp.stack([-north, east])
        return {
            "position": dsmc.Normal(x["position"] + x["velocity"], 0.1),
            "velocity": dsmc.Normal(turned, 0.2),
            "regime": dsmc.Categorical(jnp.where(jnp.arange(3) == x["regime"], 0.9, 0.05)),
        }

    def observation(self, x, ctx):
        return dsmc.Normal(x["position"], 1.0)


def target():
    ys = dsmc.simulate(Target(), num_steps=100, key=jr.key(0)).observations
    return Target(), np.asarray(ys), ["position", "velocity"]
