import copy
from collections.abc import Mapping, Sequence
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
from .._numerics.factors import safe_sqrt
from .._numerics.structure import NOISES, Noise, default_harmonics, find_structure, frequencies
from ._checks import Numbers, check_parameters, input_vector
from ._reverting import revert, stationary_scale
from ._trend import move_trend

_State = dict[str, Array]


def _part(constraint: AbstractBijection | None = None, frozen: bool = False):
    """As `dsmc.parameter`, but `None` in a model that lacks this part."""
    return eqx.field(metadata={"constraint": constraint, "frozen": frozen})


class Structural(AbstractStateSpaceModel):
    """A level, a damped trend, seasons, passing bursts and regressors, summed and seen in noise.

    From Harvey (1989). [`Structural.from_data`][dsmc.models.Structural.from_data] chooses the parts
    and their starting values. The state has a `"level"`, and if need be a `"slope"`, a `"season"`,
    which holds a rotating pair for each harmonic, and an `"autoregression"`. Over one time step the
    slope is added to the level, and is then multiplied by `damping`.

    Times may be uneven: leaving rows out gives the same answer as marking them missing. The one
    exception is a gap shorter than `time_step`, where `level_scale` is below about 0.3 of
    `slope_scale`. Set `time_step` to the shortest gap to avoid it.

    **Arguments:**

    - `noise`: `"gaussian"` or `"student_t"` about the sum, or `"lognormal"`, `"poisson"` or
        `"negative_binomial"` about its exponential. With `"gaussian"` and `"lognormal"` the Kalman
        filter is exact. Give the others a [`dsmc.LaplaceProposal`][].
    - `trend`: whether there is a slope.
    - `periods`: the seasons' lengths in units of time. They need not be integers.
    - `harmonics`: how many sinusoids make each season. By default half its period, up to 10.
    - `autoregressive`: whether there is a stationary part of order 1, for bursts that die away.
        Over one time step it keeps the share `persistence`, between 0 and 1.
    - `time_step`: the time that the slope, `damping`, `persistence` and the scales refer to.
    - `coefficients`, `input_mean`: one for each input. They add coefficients · (inputs − mean).
    - `observation_scale`, `degrees_of_freedom`, `concentration`: of the noise, where it has them.
    - `level_scale`, `slope_scale`, `season_scale`, `autoregression_scale`: the standard deviation
        of each part's noise over one time step. One that is 0 must be frozen in a fit.
    - `initial_level`, `initial_slope`, `initial_season`, and the same with `_scale`: the first
        state's means and standard deviations. Like `input_mean`, they are not trained.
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
        """A model for one series, with starting values for [`dsmc.fit`][].

        Of `noise`, `trend`, `periods` and `harmonics`, each that is not given is found from the
        data. The noise is then log-normal if the variance grows with the level, or else Gaussian.
        With `autoregressive=None`, the data decide on that part too. `time_step` is 1, unless the
        rows are so far from one unit apart that no float could hold the damping over one unit.
        """
        if periods is not None or harmonics is not None:
            periods, counts = _seasons(() if periods is None else periods, harmonics)
            harmonics = None if harmonics is None else counts
        if isinstance(inputs, dict):
            inputs = np.column_stack(jax.tree.leaves(inputs, is_leaf=lambda x: type(x) is list))
        given = {"noise": noise, "trend": trend, "periods": periods, "harmonics": harmonics}
        given |= {"autoregressive": autoregressive, "time_step": time_step}
        return cls(**find_structure(ys, times, inputs, dtype=float_dtype(), **given))

    def _as_stored(self, description: Mapping[str, object]) -> Self:
        """In a file from before `time_step`, every parameter is for one unit of time."""
        if "model.time_step" in description or description.get("model") != type(self).__name__:
            return self
        object.__setattr__(stored := copy.copy(self), "time_step", 1.0)
        return stored

    def initial(self, ctx: Context) -> dict[str, Normal]:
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
            signal += self.coefficients @ (inputs - self.input_mean)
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
