"""Implicit derivatives, against differences and formulas."""

import jax
import numpy as np
import pytest

import dujax
from dujax import distortions, utilities
from tests.solver.problems import CREDIT, LOAD, differences, ladder


def test_gradient_in_every_number_of_a_ladder():
    def value(x):
        credit = utilities.TieredCredit(x[:3], x[3:6], x[6:9]).shift(x[9])
        reported = distortions.Percentiles(x[10:13] / 100, x[13:16] / x[13:16].sum())
        return dujax.worst_case(credit, reported, dujax.Moments(x[16], x[17])).value

    x = np.array([0, 200, 600, 100, 400, 900, 1, 1.5, 2, 400, 90, 95, 99, 5, 3, 2, 101.25, 241.59])
    np.testing.assert_allclose(jax.grad(value)(x), differences(value, x), atol=1e-5, rtol=1e-6)


def test_gradient_is_zero_on_a_plateau_and_one_sided_at_a_kink():
    slope = jax.grad(lambda capacity: ladder(capacity).value)
    assert [slope(capacity) for capacity in (920.0, 1000.0, 1599.0, 5000.0)] == [0, 0, 0, 0]
    edge = 101.25 + 241.59 * 99**0.5
    for capacity in (edge - 1e-7, edge, edge + 1e-7):
        assert min(abs(slope(capacity)), abs(slope(capacity) + 0.2)) < 1e-6


def test_gradient_with_no_deviation_is_the_one_from_above():
    gradient = jax.grad(lambda x: ladder(50.0, dujax.Moments(*x)).value)(np.array([400.0, 0.0]))
    above = ladder(50.0, dujax.Moments(400.0, 0.01)).value - CREDIT(350.0)
    np.testing.assert_allclose(gradient, [1.5, above / 0.01], rtol=1e-6)


def test_multipliers_price_the_raw_moments():
    def value(raw):
        return ladder(400.0, dujax.Moments(raw[0], np.sqrt(raw[1] - raw[0] ** 2))).value

    raw = np.array([LOAD.mean, LOAD.mean**2 + LOAD.std**2])
    np.testing.assert_allclose(ladder(400.0).multipliers, differences(value, raw, 1e-3), rtol=1e-5)


def _stop_loss(x):
    return dujax.worst_case(utilities.StopLoss(x[0]), distortions.CVaR(0.3), dujax.Moments(*x[1:]))


def _scarf(x):
    """The value, the upper level and its mass, which is below the 0.7 that has weight."""
    threshold, mean, std = x
    radius = jax.numpy.hypot(std, threshold - mean)
    excess = radius - (threshold - mean)
    return excess / 2 / 0.7, threshold + radius, excess / (2 * radius)


POINT = np.array([1.5, 0.4, 1.3])


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_of_the_law(mode):
    def parts(x):
        solution = _stop_loss(x)
        return solution.value, solution.law.levels[1], solution.law.masses[1]

    np.testing.assert_allclose(mode(parts)(POINT), mode(_scarf)(POINT), atol=1e-6)


@pytest.mark.slow
def test_second_derivatives_under_vmap_and_jit():
    points = np.stack([POINT, 2 * POINT + [1, 0, 0]])
    hessians = jax.jit(jax.vmap(jax.hessian(lambda x: _stop_loss(x).value)))(points)
    expected = jax.vmap(jax.hessian(lambda x: _scarf(x)[0]))(points)
    np.testing.assert_allclose(hessians, expected, atol=1e-6)
