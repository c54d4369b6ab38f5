import copy
import tomllib

import diffrax
import pytest

import dsmc
from dsmc._resampling.diffusion.settings import DIFFRAX_SOLVERS


def test_a_toml_table_names_a_solver_and_nested_references():
    config = tomllib.loads("""
        kind = "diffusion"
        solver = "heun"
        horizon = inf
        [reference]
        kind = "interval"
        lower = 0
        upper = 2
        base = {kind = "mixture", num_components = 3}
    """)
    before = copy.deepcopy(config)
    reference = dsmc.TransformedReference(dsmc.Interval(0, 2), dsmc.MixtureReference(3))
    expected = dsmc.DiffusionResampler(diffrax.Heun(), reference=reference)
    assert dsmc.resampler_from_config(config) == expected
    assert config == before


@pytest.mark.parametrize("solver", DIFFRAX_SOLVERS)
def test_each_named_diffrax_solver_is_accepted(solver):
    config = {"kind": "diffusion", "solver": solver, "horizon": 2, "stochastic": solver == "shark"}
    assert type(dsmc.resampler_from_config(config).solver).__name__.lower() == solver
    arguments = {name: value for name, value in config.items() if name != "kind"}
    assert dsmc.DiffusionResampler(**arguments) == dsmc.resampler_from_config(config)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({}, "'optimal_transport'"),
        ("soft", "table with a `kind`"),
        ({"kind": "sinkhorn"}, "'sinkhorn'.*'optimal_transport'"),
        ({"kind": ["soft"]}, "'soft'"),
        ({"kind": "systematic", "alpha": 1}, "'alpha'.*'kind'"),
        ({"kind": "diffusion", "steps": 4}, "'steps'.*'num_steps'"),
        ({"kind": "diffusion", "solver": "rk9"}, "'rk9'.*'tweedie'.*'heun'"),
        ({"kind": "diffusion", "reference": {"kind": "cauchy"}}, "'mixture'"),
        ({"kind": "diffusion", "reference": {"kind": "interval", "lower": 0}}, "`upper`"),
        ({"kind": "diffusion", "reference": {"kind": "positive", "base": "x"}}, "'full'"),
        ({"kind": "diffusion", "reference": {"kind": "mixture", "num_components": 0}}, "least 1"),
        ({"kind": "diffusion", "reference": {"kind": "mixture", "background": 0}}, "background"),
        ({"kind": "soft", "alpha": 1.5}, "`alpha`"),
        ({"kind": "soft", "alpha": "0.5"}, "`alpha`"),
        ({"kind": "soft", "scheme": "best"}, "'stratified'"),
        ({"kind": "gumbel", "temperature": 0}, "`temperature`"),
        ({"kind": "kernel", "bandwidth": 0}, "`bandwidth`"),
        ({"kind": "kernel", "gradient": "implicit"}, "'score'"),
        ({"kind": "optimal_transport", "epsilon": float("nan")}, "`epsilon`"),
        ({"kind": "optimal_transport", "tolerance": 0}, "`tolerance`"),
        ({"kind": "optimal_transport", "max_steps": 2.5}, "`max_steps`"),
        ({"kind": "optimal_transport", "relative": "no"}, "`relative`"),
        ({"kind": "optimal_transport", "gradient": "exact"}, "'unrolled'"),
        *[
            ({"kind": kind, "gradient_discount": 1.1}, "`gradient_discount`")
            for kind in ["stop_gradient", "gumbel", "kernel", "optimal_transport"]
        ],
    ],
)
def test_a_bad_resampler_config_is_refused(config, message):
    with pytest.raises(ValueError, match=message):
        dsmc.resampler_from_config(config)
