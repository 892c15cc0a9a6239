"""Payoffs that grow as fast as a known higher moment, or faster."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dujax
from dujax import Moments, distortions, facts, utilities
from tests.solver.problems import MEAN, assert_solved, on_a_grid

pytestmark = pytest.mark.slow


class Terms(eqx.Module):
    """Several shapes in one, so that they share a compilation."""

    weights: jax.Array

    def __call__(self, x):
        cubes = jnp.maximum(x, 0) ** 3, jnp.minimum(x, 0) ** 3
        return self.weights @ jnp.stack([*cubes, x**2, x**4, jnp.maximum(x - 1, 0), abs(x) ** 0.5])


def payoff(above=0.0, below=0.0, square=0.0, fourth=0.0, excess=0.0, root=0.0):
    """`above` and `below` are the factors of x³ on either side of 0."""
    return utilities.Custom(Terms(np.array([above, below, square, fourth, excess, root], float)))


def skewed(skewness, mean=0.0, std=1.0):
    return Moments(mean, std, skewness=skewness)


@pytest.mark.parametrize(
    ("utility", "known", "truth"),
    [
        (payoff(1, 1), skewed(0.5), 0.5),
        (payoff(-1, -1), skewed(0.5), -0.5),
        (payoff(1, 1), skewed(-2.0, 3.0, 2.0), 27 + 3 * 3 * 4 - 2 * 8),
        (payoff(1, 1, square=-1), skewed(0.5), -0.5),
        # Scarf's bound, for the skewness that the excess does not need still escapes.
        (payoff(1, 1, excess=1), skewed(0.5), 0.5 + (2**0.5 - 1) / 2),
        # Pearson's inequality: kurtosis ≥ skewness² + 1.
        (payoff(fourth=-1), skewed(0.5), -1.25),
    ],
)
def test_the_skewness_counts_for_a_payoff_as_steep(utility, known, truth):
    assert_solved(dujax.worst_case(utility, MEAN, known), truth, 1e-6)


@pytest.mark.parametrize(("above", "below", "skewness"), [(1, 2, 0.5), (-1, 1, 2), (-1, 0, 2)])
def test_cubes_that_lose_more_than_they_earn_agree_with_a_linear_program(above, below, skewness):
    utility, x = payoff(above, below), np.linspace(-5, 5, 4001)
    truth = on_a_grid(utility(x), [(x, 0, 0), (x**2, 1, 1), (x**3, skewness, skewness)])
    assert_solved(dujax.worst_case(utility, MEAN, skewed(float(skewness))), truth, 1e-5)


@pytest.mark.parametrize("utility", [payoff(2, 1), payoff(1, 0), payoff(-1, -2), payoff(fourth=1)])
def test_two_escapes_that_earn_more_than_they_lose_are_infinite(utility):
    assert dujax.worst_case(utility, MEAN, skewed(0.5)).result == dujax.RESULTS.unbounded


def test_a_tie_that_cannot_be_judged_claims_nothing():
    found = dujax.worst_case(payoff(1, 1, root=1), MEAN, skewed(0.5))
    assert (found.value, found.bound, found.certified) == (-np.inf, np.inf, False)


def test_a_joined_fact_a_best_case_and_their_derivatives():
    def solve(x):
        known = skewed(*x[:3]) & facts.Expected(utilities.StopLoss(0.0), 0.7)
        found = dujax.best_case(x[3] * utilities.Custom(lambda x: x**3), MEAN, known)
        return found.value, found

    def truth(x):
        skewness, mean, std, factor = x
        return factor * (mean**3 + 3 * mean * std**2 + skewness * std**3)

    x = np.array([0.5, 0.3, 1.5, 2.0])
    gradient, found = jax.grad(solve, has_aux=True)(x)
    assert_solved(found, truth(x), 1e-6)
    np.testing.assert_allclose(gradient, jax.grad(truth)(x), rtol=1e-4)
    assert found.prices[1] == pytest.approx(0, abs=1e-4)


def test_a_cube_stated_as_an_expectation_is_not_called_infinite():
    known = Moments(0.0, 1.0) & facts.Expected(payoff(1, 1), 0.5)
    found = dujax.worst_case(payoff(1, 1), MEAN, known)
    assert found.value <= 0.5 <= found.bound and found.result != dujax.RESULTS.unbounded


def test_a_skewness_that_a_heavy_tail_pays_for_is_not_ignored():
    """No tail can carry a third moment for nothing, so the value is not that of two moments."""
    problem = utilities.Identity(), distortions.ProportionalHazard(0.25), skewed(9.0)
    found = dujax.best_case(*problem, resolution=16, max_steps=0)
    assert (found.value, found.bound, found.certified) == (np.inf, -np.inf, False)


@pytest.mark.parametrize(("utility", "truth"), [(payoff(1, 1), 2**0.5), (payoff(fourth=1), 3)])
def test_a_payoff_beyond_the_variance_keeps_a_tight_tolerance(utility, truth):
    found = dujax.worst_case(utility, MEAN, Moments(0.0, 1.0, kurtosis=3.0))
    assert_solved(found, truth, 1e-6)
    assert found.bound == pytest.approx(truth, rel=1e-4)
