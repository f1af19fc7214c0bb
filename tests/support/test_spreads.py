"""A spread that is only rounding error is zero, wherever a scale is taken."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxhmm as jh
from jaxhmm.models.parameters.units import standard_units
from jaxhmm.support.arrays import scale_of, size_of, spread_of

RNG = np.random.default_rng(0)
SOLD = RNG.integers(1, 500, 150)
# One has an inexact mean, and the other also differs in its last digits.
CONSTANTS = {"listed": np.full(150, 0.7), "computed": 0.7 * SOLD / SOLD}
Y = 50 + 5 * RNG.normal(size=150)


def test_a_spread_is_the_standard_deviation_unless_that_is_rounding(x64):
    columns = np.array([Y, 1e12 + Y, 1e-30 * Y, *CONSTANTS.values(), 0 * Y])
    columns[:, 3] = np.nan
    assert np.nanstd(columns[3:5], 1).all()
    expected = [*np.nanstd(columns[:3], 1), 0, 0, 0]
    for values in columns, jax.numpy.asarray(columns):
        assert_allclose(spread_of(values, 1), expected, rtol=1e-6)
        assert_allclose(scale_of(values, 1), [*expected[:3], 0.7, 0.7, 1], rtol=1e-6)


@pytest.mark.parametrize("kind", CONSTANTS)
def test_a_constant_is_measured_in_its_own_size(kind):
    table = pd.DataFrame({"y": Y, "fee": CONSTANTS[kind]})
    data = jh.design(table, inputs="fee", transition_inputs="fee", target="y")
    units = standard_units(jh.build_model(data, regimes=2, hidden=1), data)
    assert_allclose([units.regressors.scale, units.transition_inputs.scale], 0.7)


@pytest.mark.parametrize(
    ("options", "what"),
    [
        ({"target": "fee"}, "target"),
        ({"target": "y", "inputs": "fee"}, "regressor"),
        ({"target": "y", "transition_inputs": "fee"}, "transition input"),
    ],
)
def test_a_computed_constant_is_refused_as_an_exact_one_is(options, what):
    data = jh.design(pd.DataFrame({"y": Y, "fee": CONSTANTS["computed"]}), **options)
    with pytest.raises(ValueError, match=f"The {what} 'fee' is constant"):
        jh.fit(jh.build_model(data, regimes=2), data)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxhmm.DataWarning", "ignore::jaxhmm.FitWarning")
def test_under_a_prior_a_constant_that_later_moves_has_no_effect_in_any_units():
    found = []
    for fee in CONSTANTS["listed"], CONSTANTS["computed"], np.full(150, 70.0):
        data = jh.design(pd.DataFrame({"y": Y, "fee": fee}), target="y", inputs="fee")
        result = jh.fit(jh.build_model(data), data, prior="auto")
        found.append(result.forecast(1, inputs={"fee": [1.1 * fee[0]]}, quantiles=0.9).iloc[0])
    assert_allclose([each["mean"] for each in found], Y.mean(), atol=0.1)
    assert_allclose([each["q0.9"] for each in found], found[0]["q0.9"], rtol=1e-3)


@pytest.mark.parametrize("unit", [1e200, 1e-200])
def test_a_size_is_found_where_the_squares_are_out_of_range(unit):
    values = unit * np.array([[1, 0], [-7, 0], [np.nan, 0]])
    assert size_of(values, 0) / unit == pytest.approx([5, 0])
