"""The accuracy that the manual states for a gradient, on each class of problem.

Each truth is a formula in the mass of the upper level, at the mass that maximises it.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

from dujax import Moments, distortions, facts, utilities, worst_case

pytestmark = pytest.mark.slow


def two_levels(mass, mean, power, moment):
    """The law with this mean and absolute moment that puts `mass` on its upper level."""
    ratio = mass / (1 - mass)
    rise = (moment / (mass + (1 - mass) * ratio**power)) ** (1 / power)
    return mean - rise * ratio, mean + rise


def polyline(x):
    return utilities.StopLoss(x[0]), distortions.CVaR(0.3), Moments(x[1], x[2])


def of_polyline(mass, x):
    upper = two_levels(mass, x[1], 2, x[2] ** 2)[1]
    return jnp.minimum(mass / 0.7, 1) * (upper - x[0])


def curved_fact(x):
    known = facts.AbsoluteMoment(x[1], x[3], x[2])
    return utilities.StopLoss(x[0]), distortions.Expectation(), known


def of_curved_fact(mass, x):
    return mass * (two_levels(mass, x[1], x[3], x[2])[1] - x[0])


def curved_utility(x):
    softplus = utilities.Custom(lambda loss: jnp.logaddexp(x[3] * (loss - x[0]), 0))
    return softplus, distortions.Expectation(), Moments(x[1], x[2])


def of_curved_utility(mass, x):
    lower, upper = (
        jnp.logaddexp(x[3] * (z - x[0]), 0) for z in two_levels(mass, x[1], 2, x[2] ** 2)
    )
    return (1 - mass) * lower + mass * upper


def curved_distortion(x):
    return utilities.StopLoss(x[0]), distortions.DualPower(2.0), Moments(x[1], x[2])


def of_curved_distortion(mass, x):
    """The levels of that mass follow φ′ = 2u, by Cauchy and Schwarz."""
    weight, squares = 1 - (1 - mass) ** 2, 4 * (1 - (1 - mass) ** 3) / 3
    return x[2] * jnp.sqrt(squares - weight**2) + (x[1] - x[0]) * weight


def errors(problem, formula, count):
    """Of the gradient at some random numbers, each relative to the gradient's largest entry."""
    rng, masses = np.random.default_rng(0), np.geomspace(1e-6, 0.999, 2000)
    values, slopes = jax.jit(jax.vmap(formula, (0, None))), jax.jit(jax.grad(formula, (0, 1)))
    gradient = jax.grad(lambda x: worst_case(*problem(x)).value)

    def error(x):
        best = np.argmax(values(masses, x))
        mass = brentq(lambda mass: slopes(mass, x)[0], *masses[[best - 1, best + 1]], xtol=1e-16)
        truth = np.asarray(slopes(mass, x)[1])
        return abs(gradient(x) - truth).max() / abs(truth).max()

    # A threshold, a mean, a spread and a power.
    points = rng.uniform([0.3, -0.5, 0.5, np.log(1.1)], [2.5, 0.3, 2, np.log(6)], (count, 4))
    points[:, 3] = np.exp(points[:, 3])
    return np.array([error(x) for x in points])


@pytest.mark.parametrize(
    ("problem", "formula", "usually", "always"),
    [
        (polyline, of_polyline, 1e-8, 1e-8),
        (curved_fact, of_curved_fact, 1e-8, 1e-3),
        (curved_utility, of_curved_utility, 1e-4, 1e-3),
        (curved_distortion, of_curved_distortion, 1e-4, 1e-3),
    ],
)
def test_a_gradient_is_as_accurate_as_stated(problem, formula, usually, always):
    found = errors(problem, formula, 20)
    assert np.median(found) <= usually and found.max() <= always


@pytest.mark.parametrize("curvature", [0.0, 0.9])
def test_a_level_moves_with_a_kink_that_is_not_declared(curvature):
    """The ramp's top is its only peak, and Cantelli's law rests on it."""

    def value(x, rise, fall):
        def ramp(loss):
            share = jnp.maximum(loss - x[0], 0) / x[1]
            up = share + rise * share * (jnp.minimum(share, 2) - 1)
            return x[2] * jnp.minimum(up, 1 - fall * jnp.tanh(jnp.maximum(share - 1, 0)))

        problem = utilities.Custom(ramp), distortions.Expectation(), Moments(0.0, 1.0)
        return worst_case(*problem, throw=False).value

    rng = np.random.default_rng(0)
    # A start, a width and a height.
    points = np.exp(rng.uniform(np.log([2, 1e-3, 0.05]), np.log([4, 1.5, 20]), (100, 3)))
    found = jax.vmap(jax.grad(value))(points, *rng.uniform(0, curvature, (2, 100)))
    truth = jax.vmap(jax.grad(lambda x: x[2] / (1 + (x[0] + x[1]) ** 2)))(points)
    assert (abs(found - truth).max(1) <= 1e-3 * abs(truth).max(1)).all()


def test_a_utility_may_overflow_where_it_has_no_weight():
    """The lower of Cantelli's two levels lies 100 deviations down, and φ ignores it."""

    def value(x):
        problem = utilities.Exponential(-x[0]), distortions.CVaR(x[1]), Moments(0.0, 1.0)
        return worst_case(*problem).value

    def truth(x):
        return utilities.Exponential(-x[0])(jnp.sqrt(x[1] / (1 - x[1])))

    x = np.array([30, 1e-4])
    np.testing.assert_allclose(jax.grad(value)(x), jax.grad(truth)(x), rtol=1e-3)
