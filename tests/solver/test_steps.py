"""Utilities that jump."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import dujax
from dujax import Moments, best_case, distortions, utilities, worst_case
from dujax.utilities import Steps
from tests.solver.problems import MEAN, REPORTED, SOLVERS, STANDARD, assert_solved, on_a_grid

LIMITED = Moments(0.0, 1.0, lower=-2.0, upper=2.0)


@pytest.mark.parametrize("inclusive", [False, True])
def test_cantellis_law_sits_on_the_jump(inclusive):
    most = worst_case(Steps([2.0], [1.0], inclusive), MEAN, STANDARD)
    least = best_case(Steps([-2.0], [1.0], inclusive), MEAN, STANDARD)
    assert_solved(most, 0.2)
    assert_solved(least, 0.8)
    assert most.attained == inclusive and least.attained != inclusive
    assert most.law.quantile(0.9) == pytest.approx(2, abs=1e-14)
    reached = dujax.evaluate(Steps([2.0], [1.0], inclusive), MEAN, most.law)
    assert reached == pytest.approx(0.2 * inclusive)


@pytest.mark.parametrize(("threshold", "attained"), [(-0.5, True), (0.0, False)])
def test_a_threshold_that_every_loss_can_pass(threshold, attained):
    solution = worst_case(Steps([threshold], [1.0]), MEAN, STANDARD)
    assert_solved(solution, 1)
    assert solution.attained == attained
    if attained:
        assert dujax.evaluate(Steps([threshold], [1.0]), MEAN, solution.law) == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sense", "threshold", "inclusive", "truth"),
    [
        ("worst", 2.0, False, 0),
        ("worst", 2.0, True, 0.2),
        ("worst", 2.5, True, 0),
        ("best", -2.0, False, 0.8),
        ("best", -2.0, True, 1),
    ],
)
def test_a_jump_at_a_limit(sense, threshold, inclusive, truth):
    solution = SOLVERS[sense](Steps([threshold], [1.0], inclusive), MEAN, LIMITED)
    assert_solved(solution, truth)
    assert solution.attained


@pytest.mark.slow
@pytest.mark.parametrize(
    ("distortion", "weight"),
    [
        (distortions.VaR(0.9), lambda p: float(p > 0.1)),
        (distortions.CVaR(0.9), lambda p: min(10 * p, 1)),
        (distortions.RVaR(0.7, 0.95), lambda p: (p - 0.05) / 0.25),
        (distortions.Wang(0.5), lambda p: norm.cdf(norm.ppf(p) + 0.5)),
    ],
    ids=["VaR", "CVaR", "RVaR", "Wang"],
)
def test_a_distortion_weighs_cantellis_probability(distortion, weight):
    for threshold in (2.0, 4.0):
        solution = worst_case(Steps([threshold], [3.0]), distortion, STANDARD)
        truth = 3 * weight(1 / (1 + threshold**2))
        assert_solved(solution, truth, 1e-4 if distortion.is_curved else 1e-6)


@pytest.mark.parametrize("sense", SOLVERS)
def test_signed_steps_on_a_slope_agree_with_a_linear_program(sense):
    rng = np.random.default_rng(0)
    for _ in range(4):
        thresholds, heights = rng.uniform(-1.9, 1.9, 2), rng.normal(size=2)
        utility = (0.5 * Steps(thresholds - 1, 2 * heights)).shift(1.0) + utilities.StopLoss(0.5)
        x = np.concatenate([np.linspace(-2, 2, 2001), thresholds - 1e-9, thresholds + 1e-9])
        payoffs = (x[:, None] > thresholds) @ heights + np.maximum(x - 0.5, 0)
        solution = SOLVERS[sense](utility, MEAN, LIMITED)
        assert solution.certified
        expected = on_a_grid(payoffs, [(x, 0, 0), (x**2, 1, 1)], sense)
        assert solution.value == pytest.approx(expected, abs=2e-6)


def test_steps_on_percentiles_agree_with_listing_every_placement():
    """A placement is possible if its thresholds, with one level below them, leave some variance."""
    rng, masses = np.random.default_rng(0), np.array([0.05, 0.04, 0.01])
    for _ in range(30):
        thresholds, heights = np.sort(rng.uniform(0.5, 9, 3)), rng.uniform(0.1, 2, 3)
        best = 0
        for passed in map(np.array, itertools.combinations_with_replacement(range(4), 3)):
            raised, levels = masses * (passed > 0), thresholds[passed - 1]
            if raised @ levels**2 + (raised @ levels) ** 2 / (1 - raised.sum()) < 1:
                best = max(best, REPORTED.weights @ np.append(0, heights.cumsum())[passed])
        assert_solved(worst_case(Steps(thresholds, heights), REPORTED, STANDARD), best)


def _credit(x):
    return worst_case(Steps(x[:1], x[1:2]), MEAN, Moments(x[2], x[3])).value


def _cantelli(x):
    return x[1] / (1 + ((x[0] - x[2]) / x[3]) ** 2)


@pytest.mark.parametrize("derivative", [jax.grad, jax.hessian])
def test_derivatives_in_the_threshold_the_height_and_the_moments(derivative):
    x = np.array([3.0, 1.5, 0.4, 1.3])
    np.testing.assert_allclose(derivative(_credit)(x), jax.jit(derivative(_cantelli))(x), atol=1e-7)


@pytest.mark.slow
def test_a_custom_jump_has_a_value_but_its_derivative_names_steps():
    def chance(threshold, **options):
        jump = utilities.Custom(lambda x: jnp.where(x > threshold, 1.0, 0.0))
        return worst_case(jump, MEAN, STANDARD, **options).value

    assert chance(jnp.asarray(2.0)) == pytest.approx(0.2, rel=1e-4)
    with pytest.raises(ValueError, match="Steps"):
        jax.grad(chance)(2.0)
    assert np.isnan(jax.grad(chance)(2.0, throw=False))
