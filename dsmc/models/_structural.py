from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._core.bijections import AbstractBijection, Interval, Positive
from .._core.checks import check_choice, check_count, check_flag, check_number
from .._core.context import Context
from .._core.series import float_dtype
from .._distributions.base import Distribution
from .._distributions.built_in import LogNormal, Normal, StudentT
from .._distributions.discrete import NegativeBinomial, Poisson
from .._feynman_kac.state_space import AbstractStateSpaceModel
from .._numerics.attention import matmul
from .._numerics.roots import safe_sqrt
from .._numerics.structure import NOISES, Noise, default_harmonics, find_structure, frequencies
from ._checks import Numbers, check_parameters, check_start, columns, input_vector
from ._reverting import revert, stationary_scale
from ._trend import move_trend

_State = dict[str, Array]


def _part(constraint: AbstractBijection | None = None, frozen: bool = False):
    """As `dsmc.parameter`, but `None` in a model that lacks this part."""
    return eqx.field(metadata={"constraint": constraint, "frozen": frozen})


class Structural(AbstractStateSpaceModel):
    """A structural time-series model: level, trend, seasons, autoregression and regressors.

    Each observation is the sum of these components, plus noise. The easiest way to build one is
    [`Structural.from_data`][dsmc.models.Structural.from_data], which chooses the components and
    their starting values.

    The state is a dict. It always has a `"level"`, and has the other entries only if the model uses
    them:

    - `"level"`: a random walk.
    - `"slope"`: the trend. Over one time step it is added to the level, and is then multiplied by
        `damping`.
    - `"season"`: a pair of numbers for each harmonic, which rotates at that harmonic's frequency.
    - `"autoregression"`: a stationary AR(1) process, for disturbances that die away.

    Times may be unevenly spaced, and omitting rows gives the same answer as marking them missing.
    There is one exception: a gap shorter than `time_step` is only approximate if `level_scale` is
    below about 0.3 times `slope_scale`. To avoid that, set `time_step` to the shortest gap.

    From Harvey (1989).

    **Arguments:**

    - `noise`: the distribution of an observation. `"gaussian"` and `"student_t"` are centred on the
        sum of the components. `"lognormal"`, `"poisson"` and `"negative_binomial"` are centred on
        its exponential. The Kalman filter is exact for `"gaussian"` and `"lognormal"`. For the
        others, use [`dsmc.Guided`][] with a [`dsmc.LaplaceProposal`][].
    - `trend`: whether the model has a slope.
    - `damping`: the fraction of the slope that remains after one time step.
    - `periods`: the length of each seasonal cycle, in units of time. They need not be integers.
    - `harmonics`: the number of sinusoids in each seasonal cycle. The default is half its period,
        up to a maximum of 10.
    - `autoregressive`: whether the model has an AR(1) component.
    - `persistence`: the fraction of that component that remains after one time step.
    - `time_step`: the length of the time step to which the slope, `damping`, `persistence` and the
        components' noise scales refer.
    - `coefficients`, `input_mean`: one value for each input. The regression term is
        `coefficients @ (inputs - input_mean)`. `input_mean` is not trained.
    - `observation_scale`: the scale of Gaussian, Student's t or log-normal noise.
    - `degrees_of_freedom`: the degrees of freedom of Student's t noise.
    - `concentration`: the concentration of negative binomial noise.
    - `level_scale`, `slope_scale`, `season_scale`, `autoregression_scale`: the standard deviation
        of each component's noise over one time step. A scale of 0 must be frozen in a fit.
    - `initial_level`, `initial_slope`, `initial_season`: the means of the first state. They are not
        trained.
    - `initial_level_scale`, `initial_slope_scale`, `initial_season_scale`: the standard deviations
        of the first state. They are not trained.
    """

    noise: Noise = eqx.field(static=True)
    trend: bool = eqx.field(static=True)
    periods: tuple[float, ...] = eqx.field(static=True)
    harmonics: tuple[int, ...] = eqx.field(static=True)
    autoregressive: bool = eqx.field(static=True)
    time_step: float = eqx.field(static=True)
    observation_scale: Float[Array, ""] | None = _part(Positive())
    degrees_of_freedom: Float[Array, ""] | None = _part(Positive())
    concentration: Float[Array, ""] | None = _part(Positive())
    level_scale: Float[Array, ""] = _part(Positive())
    slope_scale: Float[Array, ""] | None = _part(Positive())
    damping: Float[Array, ""] | None = _part(Interval(0.0, 1.0))
    season_scale: Float[Array, ""] | None = _part(Positive())
    coefficients: Float[Array, " inputs"] | None = _part()
    input_mean: Float[Array, " inputs"] | None = _part(frozen=True)
    initial_level: Float[Array, ""] = _part(frozen=True)
    initial_level_scale: Float[Array, ""] = _part(Positive(), frozen=True)
    initial_slope: Float[Array, ""] | None = _part(frozen=True)
    initial_slope_scale: Float[Array, ""] | None = _part(Positive(), frozen=True)
    initial_season: Float[Array, "waves 2"] | None = _part(frozen=True)
    initial_season_scale: Float[Array, ""] | None = _part(Positive(), frozen=True)
    persistence: Float[Array, ""] | None = _part(Interval(0.0, 1.0))
    autoregression_scale: Float[Array, ""] | None = _part(Positive())

    def __init__(
        self,
        *,
        noise: Noise = "gaussian",
        trend: bool = True,
        periods: Sequence[float] | float = (),
        harmonics: Sequence[int] | int | None = None,
        coefficients: Numbers = (),
        input_mean: Numbers = 0.0,
        observation_scale: Numbers = 1.0,
        degrees_of_freedom: Numbers = 4.0,
        concentration: Numbers = 10.0,
        level_scale: Numbers = 0.1,
        slope_scale: Numbers = 0.01,
        damping: Numbers = 0.98,
        season_scale: Numbers = 0.01,
        initial_level: Numbers = 0.0,
        initial_level_scale: Numbers = 1.0,
        initial_slope: Numbers = 0.0,
        initial_slope_scale: Numbers = 0.1,
        initial_season: Numbers = 0.0,
        initial_season_scale: Numbers = 1.0,
        autoregressive: bool = False,
        persistence: Numbers = 0.8,
        autoregression_scale: Numbers = 0.1,
        time_step: float = 1.0,
    ):
        check_choice("noise", noise, NOISES)
        check_flag("trend", trend)
        check_flag("autoregressive", autoregressive)
        check_number("time_step", time_step, 0, ends="()")
        self.noise, self.trend = noise, bool(trend)
        self.autoregressive, self.time_step = bool(autoregressive), float(time_step)
        self.periods, self.harmonics = _seasons(periods, harmonics)
        waves, inputs = sum(self.harmonics), len(coefficients := _array(coefficients, (1,)))
        keep = lambda needed, value, shape=(): _array(value, shape) if needed else None
        is_count = noise in ("poisson", "negative_binomial")
        self.observation_scale = keep(not is_count, observation_scale)
        self.degrees_of_freedom = keep(noise == "student_t", degrees_of_freedom)
        self.concentration = keep(noise == "negative_binomial", concentration)
        self.level_scale, self.initial_level = _array(level_scale), _array(initial_level)
        self.initial_level_scale = _array(initial_level_scale)
        self.slope_scale, self.damping = keep(trend, slope_scale), keep(trend, damping)
        self.initial_slope = keep(trend, initial_slope)
        self.initial_slope_scale = keep(trend, initial_slope_scale)
        self.season_scale = keep(waves, season_scale)
        self.initial_season = keep(waves, initial_season, (waves, 2))
        self.initial_season_scale = keep(waves, initial_season_scale)
        self.coefficients = keep(inputs, coefficients)
        self.input_mean = keep(inputs, input_mean, (inputs,))
        self.persistence = keep(autoregressive, persistence)
        self.autoregression_scale = keep(autoregressive, autoregression_scale)
        fixable = ["autoregression_scale"] + [
            f"{x}{part}_scale" for x in ("", "initial_") for part in ("level", "slope", "season")
        ]
        shapes = {"coefficients": (inputs,), "input_mean": (inputs,), "initial_season": (waves, 2)}
        check_parameters(self, fixable, **shapes)

    @classmethod
    def from_data(
        cls,
        ys: PyTree,
        *,
        inputs: PyTree = None,
        times: PyTree = None,
        noise: Noise | None = None,
        trend: bool | None = None,
        periods: Sequence[float] | float | None = None,
        harmonics: Sequence[int] | int | None = None,
        autoregressive: bool | None = False,
        time_step: float | None = None,
    ) -> Self:
        """Builds a model to suit one series, with starting values for [`dsmc.fit`][].

        **Arguments:**

        - `ys`, `inputs`, `times`: as in [`dsmc.smc`][]. Each input becomes a regressor.
        - `noise`: by default it is `"lognormal"` if the variance grows with the level, and
            `"gaussian"` otherwise.
        - `trend`, `periods`, `harmonics`: each is chosen from the data unless you give it.
        - `autoregressive`: whether to include an AR(1) component. Pass `None` to choose from the
            data.
        - `time_step`: by default it is 1. If the spacing of the rows is so far from 1 that the
            damping over one unit of time could not be stored accurately, it is set from that
            spacing instead.
        """
        if periods is not None or harmonics is not None:
            periods, counts = _seasons(() if periods is None else periods, harmonics)
            harmonics = None if harmonics is None else counts
        if isinstance(inputs, dict):
            inputs = np.column_stack(jax.tree.leaves(inputs, is_leaf=lambda x: type(x) is list))
        given = {"noise": noise, "trend": trend, "periods": periods, "harmonics": harmonics}
        given |= {"autoregressive": autoregressive, "time_step": time_step}
        return cls(**find_structure(ys, times, inputs, dtype=float_dtype(), **given))

    def check_data(self, ys: PyTree) -> None:
        if self.coefficients is not None:
            return  # The regression may account for any gap.
        ys, first = columns(ys).filled(np.nan), self.initial(None)
        if self.noise not in ("gaussian", "student_t"):
            # A small count says little about the logarithm of its mean.
            ys = np.log(np.where(ys > (0 if self.noise == "lognormal" else 5), ys, np.nan))
        first.pop("slope", None)
        # A season's first element is the one that is observed.
        centre = sum(np.ravel(x.loc)[::2].sum() for x in first.values())
        variance = sum(np.ravel(x.loc)[::2].size * np.square(x.scale) for x in first.values())
        remedy = "Build the model with `Structural.from_data`, or set `initial_level`."
        check_start(ys, centre, variance, remedy)

    def initial(self, ctx: Context | None) -> dict[str, Normal]:
        parts = {
            "level": (self.initial_level, self.initial_level_scale),
            "slope": (self.initial_slope, self.initial_slope_scale),
            "season": (self.initial_season, self.initial_season_scale),
        }
        if self.persistence is not None and self.autoregression_scale is not None:
            scale = stationary_scale(self.persistence, self.autoregression_scale)
            parts["autoregression"] = jnp.zeros_like(scale), scale
        return {name: Normal(*pair) for name, pair in parts.items() if pair[0] is not None}

    def transition(self, x: _State, ctx: Context) -> dict[str, Normal]:
        steps = ctx.dt / self.time_step
        if self.damping is not None and self.slope_scale is not None:
            scales = self.level_scale, self.slope_scale
            parts = move_trend(x["level"], x["slope"], self.damping, *scales, steps)
        else:
            parts = {"level": Normal(x["level"], safe_sqrt(self.level_scale**2 * steps))}
        if self.season_scale is not None:
            speeds = jnp.asarray(frequencies(self.periods, self.harmonics), steps.dtype)
            angles = speeds[:, None] * ctx.dt
            across = x["season"][:, ::-1] * jnp.array([[1, -1]], steps.dtype)
            turned = jnp.cos(angles) * x["season"] + jnp.sin(angles) * across
            parts["season"] = Normal(turned, self.season_scale * jnp.sqrt(steps))
        if self.persistence is not None and self.autoregression_scale is not None:
            parts["autoregression"] = revert(
                x["autoregression"], 0.0, self.persistence, self.autoregression_scale, steps
            )
        return parts

    def observation(self, x: _State, ctx: Context) -> Distribution:
        signal = x["level"] + (x["season"][:, 0].sum() if self.periods else 0)
        signal += x["autoregression"] if self.autoregressive else 0
        size = 0 if self.coefficients is None else len(self.coefficients)
        inputs = input_vector(ctx, size, "coefficients")
        if self.coefficients is not None and self.input_mean is not None:
            signal += matmul(self.coefficients, inputs - self.input_mean)
        if self.concentration is not None:
            return NegativeBinomial(jnp.exp(signal), self.concentration)
        if self.observation_scale is None:
            return Poisson(log_rate=signal)
        if self.degrees_of_freedom is not None:
            return StudentT(self.degrees_of_freedom, signal, self.observation_scale)
        return (LogNormal if self.noise == "lognormal" else Normal)(signal, self.observation_scale)


def _seasons(periods: object, harmonics: object) -> tuple[tuple[float, ...], tuple[int, ...]]:
    listed = lambda x: np.asarray(x, object).ravel().tolist()
    for period in (lengths := listed(periods)):
        check_number("periods", period, 0, ends="()")
    counts = list(map(default_harmonics, lengths)) if harmonics is None else listed(harmonics)
    if len(counts) != len(lengths):
        raise ValueError(f"Give one number of `harmonics` for each of the `periods`, {lengths}.")
    for count in counts:
        check_count("harmonics", count)
    return tuple(map(float, lengths)), tuple(map(int, counts))


def _array(value: Numbers, shape: tuple[int, ...] = ()) -> Array:
    """A number is repeated to fill `shape`. NumPy does it where it can, as JAX would compile."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        array = jnp.asarray(value, float)
        return array if array.ndim else jnp.full(shape, array)
    return jax.device_put(np.asarray(value if np.ndim(value) else np.full(shape, value), float))
