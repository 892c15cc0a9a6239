"""Slopes and prices under joined facts, at ties, and where they are refused."""

import jax
import numpy as np
import pytest

import dujax
from dujax import distortions, facts, utilities
from dujax._solver.derivatives import refusals
from dujax._solver.problem import Problem
from tests.solver.problems import MEAN, STANDARD

pytestmark = pytest.mark.slow


def rare(threshold, chance):
    return facts.Expected(utilities.Steps([threshold], [1.0]), (-np.inf, chance))


def beside_a_tail_probability(x):
    level, mean, threshold, chance = x
    known = facts.Mean(mean) & facts.Support(lower=0.0) & rare(threshold, chance)
    return dujax.worst_case(utilities.Identity(), distortions.VaR(level), known)


@pytest.mark.parametrize("threshold", [300.0, 454.0, 650.0])
def test_a_node_s_multipliers_are_not_the_law_s(threshold):
    """So little mass may pass the threshold that the worst VaR is the threshold itself."""
    x = np.array([0.76, 171.0, threshold, 0.073])
    slopes = jax.grad(lambda x: beside_a_tail_probability(x).value)(x)
    np.testing.assert_allclose(slopes, [0, 0, 1, 0], atol=1e-7)
    np.testing.assert_allclose(np.hstack(beside_a_tail_probability(x).prices), 0, atol=1e-6)


def best_quantile(x):
    known = facts.AbsoluteMoment(120.0, 1, x[0]) & facts.Support(0.0, 1000.0)
    known &= facts.Expected(utilities.StopLoss(130.0), x[1])
    return utilities.Identity(), distortions.VaR(0.9), known


def test_the_value_the_prices_and_the_law_of_a_best_quantile():
    def by_hand(x):
        """Half the spread lies at 0. The top tenth pays the premium and 1 more, and q the rest."""
        at_zero = x[0] / 240
        quantile = 120 + (x[0] / 2 - x[1] - 1) / (0.9 - at_zero)
        return quantile, at_zero, quantile

    def solved(x):
        found = dujax.best_case(*best_quantile(x))
        return found.value, found.law.masses[0], found.law.levels[1]

    x = np.array([54.0, 24.0])
    expected = jax.jacfwd(by_hand)(x)
    np.testing.assert_allclose(jax.jacfwd(solved)(x), expected, rtol=1e-6, atol=1e-8)
    found = dujax.best_case(*best_quantile(x))
    np.testing.assert_allclose([found.prices[0], found.prices[2]], expected[0], rtol=1e-7)
    assert max(jax.tree.leaves(dujax.optimality_residuals(*best_quantile(x), found))) < 1e-8


def digital_on_a_strike(x):
    known = facts.Mean(100.0) & facts.Support(lower=0.0) & facts.Quotes(x[:2], x[2:4])
    return dujax.worst_case(utilities.Steps(x[4:], [1.0]), MEAN, known).value


def layer_on_a_strike(x):
    known = facts.Mean(100.0) & facts.Support(0.0, 200.0) & facts.Quotes(x[:2], x[2:4])
    return dujax.worst_case(utilities.CappedBonus(80.0, 1.0, x[4] - 80), MEAN, known).value


def knots_on_the_limits(x):
    payoff = utilities.PiecewiseLinear(x[:2], [-3.0, 1.0, 5.0])
    return dujax.worst_case(payoff, MEAN, facts.Mean(x[4]) & facts.Support(x[2], x[3])).value


def two_caps_at_one_place(x):
    payoff = -utilities.StopLoss(x[0]) - 2 * utilities.StopLoss(x[1]) + 3 * utilities.Identity()
    return dujax.worst_case(payoff, distortions.CVaR(0.8), dujax.Moments(0.0, x[2])).value


def quantile_on_a_break(x):
    known = dujax.Moments(0.0, 1.0) & facts.Quantile(x[1], x[2])
    return dujax.worst_case(utilities.StopLoss(-2.0), distortions.CVaR(x[0]), known).value


def level_on_a_sample(x):
    near = facts.Wasserstein([0.0, 1.0, 2.0, 5.0], x[1])
    return dujax.worst_case(utilities.StopLoss(-1.0), distortions.CVaR(x[0]), near).value


@pytest.mark.parametrize(
    ("value", "point"),
    [
        (digital_on_a_strike, [90.0, 110.0, 13.0, 3.0, 110.0]),
        (layer_on_a_strike, [90.0, 110.0, 13.0, 3.0, 110.0]),
        (knots_on_the_limits, [0.0, 10.0, 0.0, 10.0, 4.0]),
        (two_caps_at_one_place, [1.0, 1.0, 0.6]),
        (quantile_on_a_break, [0.8, 0.8, 0.5]),
        (level_on_a_sample, [0.75, 0.5]),
    ],
)
def test_where_two_numbers_meet_each_slope_is_between_the_one_sided_ones(value, point):
    run, point, step = jax.jit(jax.value_and_grad(value)), np.array(point), 1e-5
    here, slopes = run(point)
    sides = [
        [(run(point + way * move)[0] - here) / (way * step) for way in (-1, 1)]
        for move in step * np.eye(len(point))
    ]
    least, most = np.sort(sides).T
    np.testing.assert_allclose(slopes, np.clip(slopes, least, most), rtol=1e-3, atol=1e-3)


def test_equal_knots_of_a_sum_keep_their_own_slopes():
    spread = jax.grad(lambda x: (utilities.StopLoss(x[0]) - utilities.StopLoss(x[1]))(5.0))
    np.testing.assert_array_equal(spread(np.ones(2)), [-1, 1])


@pytest.mark.parametrize("is_stationary", [True, False])
def test_a_law_that_is_not_stationary_has_no_derivative(is_stationary):
    no, yes = np.False_, np.True_
    flags = refusals.Flags(no, np.bool_(is_stationary), yes, no, np.zeros(2, bool))

    def threshold(x, throw):
        problem = Problem(utilities.StopLoss(x), MEAN, STANDARD, 1)
        return refusals.guarded(problem, flags, throw).utility.threshold

    np.testing.assert_equal(float(jax.grad(threshold)(1.0, False)), 1 if is_stationary else np.nan)
    if not is_stationary:
        with pytest.raises(ValueError, match="not stationary"):
            jax.grad(threshold)(1.0, True)
