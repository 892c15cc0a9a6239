"""Wasserstein balls."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import dujax
from dujax import RESULTS, Law, Moments, best_case, distortions, worst_case
from dujax.distortions import CVaR
from dujax.facts import Support, Wasserstein, wasserstein_distance
from dujax.utilities import Identity, PiecewiseLinear, Steps, StopLoss
from tests.solver.problems import MEAN, REPORTED, SOLVERS, assert_solved, on_a_grid, polyline

SAMPLES = np.random.default_rng(0).gamma(3.0, size=20)
SORTED = np.sort(SAMPLES)


@pytest.mark.parametrize("order", [1, 2])
def test_the_worst_cvar_raises_the_tail_evenly(order):
    def solve(samples, radius):
        solution = worst_case(Identity(), CVaR(0.8), Wasserstein(samples, radius, order))
        return solution.value, solution

    (by_samples, by_radius), solution = jax.grad(solve, (0, 1), has_aux=True)(SAMPLES, 0.3)
    price = 5 ** (1 / order)
    assert_solved(solution, SORTED[-4:].mean() + 0.3 * price)
    assert solution.attained
    assert wasserstein_distance(solution.law, SAMPLES, order) == pytest.approx(0.3)
    np.testing.assert_allclose([by_radius, *solution.prices], price, rtol=1e-6)
    np.testing.assert_allclose(by_samples, np.isin(SAMPLES, SORTED[-4:]) / 4, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("count", [20, 5000])
def test_the_worst_stop_loss_agrees_with_its_dual(count):
    samples = np.random.default_rng(0).gamma(3.0, size=count)
    for threshold, radius in ((4.0, 0.3), (12.0, 0.05), (1.0, 5.0)):

        def dual(reach, excess=samples - threshold, radius=radius):
            return radius**2 / (4 * reach) + np.maximum(excess + reach, 0).mean()

        truth = minimize_scalar(dual, (0.01, 1), tol=1e-13).fun
        assert_solved(worst_case(StopLoss(threshold), MEAN, Wasserstein(samples, radius)), truth)


@pytest.mark.slow
def test_under_order_one_a_vanishing_mass_reaches_any_threshold():
    solution = worst_case(StopLoss(100.0), MEAN, Wasserstein(SAMPLES, 0.3, order=1))
    assert_solved(solution, 0.3)
    assert not solution.attained
    square = dujax.utilities.Quadratic(0.0, 1.0)
    assert worst_case(square, MEAN, Wasserstein(SAMPLES, 0.3, order=1)).result == RESULTS.unbounded


@pytest.mark.slow
@pytest.mark.parametrize("sense", SOLVERS)
@pytest.mark.parametrize("order", [1, 2])
def test_percentiles_agree_with_cvxpy(sense, order):
    """A worst case reads the hundredth above each percentile, and a best case the one below."""
    q, reference, sign = cp.Variable(100), np.repeat(SORTED, 5), 1 if sense == "worst" else -1
    read = q[np.array([90, 95, 99]) - (sign < 0)] @ REPORTED.weights
    for radius in (0.02, 0.5):
        near = cp.norm(q - reference, order) <= radius * 100 ** (1 / order)
        expected = sign * cp.Problem(cp.Maximize(sign * read), [near, cp.diff(q) >= 0]).solve()
        solution = SOLVERS[sense](Identity(), REPORTED, Wasserstein(SAMPLES, radius, order))
        assert solution.certified and solution.value == pytest.approx(expected, rel=1e-6)
        assert wasserstein_distance(solution.law, SAMPLES, order) <= radius * (1 + 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("sense", SOLVERS)
def test_a_ball_with_moments_and_limits_agrees_with_a_transport_program(sense):
    masses, levels = np.array([0.1, 0.4, 0.3, 0.2]), np.array([0.5, 2.0, 3.5, 6.0])
    start, x = (grid.ravel() for grid in np.meshgrid(levels, np.linspace(0, 8, 1601)))
    rows = [(start == level, mass, mass) for level, mass in zip(levels, masses, strict=True)]
    rows += [((x - start) ** 2, 0, 0.7**2), (x, 3, 3), (x**2, 13, 13)]
    known = Wasserstein(Law(masses, levels), 0.7) & Moments(3.0, 2.0) & Support(0.0, 8.0)
    utility = polyline([1.0, 3.0, 5.0], [1, -1, 2, 0])
    solution = SOLVERS[sense](utility, MEAN, known)
    assert solution.certified
    assert solution.value == pytest.approx(on_a_grid(utility(x), rows, sense), abs=5e-5)


@pytest.mark.slow
def test_branching_agrees_with_the_ladder():
    """A fall below the support changes no law's value, but rules the ladder out."""
    for seed in range(60):
        rng = np.random.default_rng(seed)
        knots, slopes = np.sort(rng.uniform(2, 12, 6)), np.zeros(7)
        slopes[1::2] = 10 ** rng.uniform(-1, 0, 3) / np.diff(knots)[::2]
        reported = distortions.Percentiles(
            np.sort(1 - 10 ** rng.uniform(-3, 0, 3)), [0.5, 0.3, 0.2]
        )
        known = Wasserstein(SAMPLES[:12], 10 ** rng.uniform(-2, 0), order=1) & Support(0.0)
        rising, dipping = (
            worst_case(PiecewiseLinear([-1, *knots], [fall, *slopes]), reported, known)
            for fall in (0.0, -1.0)
        )
        assert_solved(dipping, float(rising.value))


@pytest.mark.slow
def test_gradient_in_many_samples_at_order_one_under_branching():
    """Most mass stays on its sample, where the distance has a kink."""
    samples = np.sort(np.random.default_rng(0).gamma(4.0, 0.5, 100))

    def value(samples):
        known = Wasserstein(samples, 0.05, order=1) & Support(0.0, 9.0)
        utility, distortion = polyline([1.5, 3.0], [0.3, 1, 0.5]), distortions.RVaR(0.5, 0.9)
        return worst_case(utility, distortion, known, max_steps=40).value

    gradient = jax.grad(value)(samples)
    np.testing.assert_allclose(gradient[:45], 0, atol=1e-6)  # They have no weight.
    expected = (value(samples + 0.01) - value(samples - 0.01)) / 0.02
    assert gradient.sum() == pytest.approx(float(expected), rel=0.02)


@pytest.mark.slow
def test_the_chance_of_passing_a_threshold_moves_the_nearest_mass():
    """A share p of the mass at 1 moves to 3, which uses 4p of the squared radius."""

    def chance(x):
        return worst_case(Steps(x[:1], [1.0]), MEAN, Wasserstein(x[2:], x[1])).value

    value, gradient = jax.value_and_grad(chance)(np.array([3.0, 0.5, 1.0, -1.0, 4.0, 0.0]))
    assert value == pytest.approx(1 / 4 + 1 / 16)
    np.testing.assert_allclose(gradient, [-1 / 16, 1 / 4, 1 / 16, 0, 0, 0], atol=1e-7)


@pytest.mark.slow
def test_a_curved_distortion_adds_the_norm_of_its_density():
    weights = np.diff(np.linspace(0, 1, 21) ** 2)
    solution = worst_case(Identity(), distortions.DualPower(2.0), Wasserstein(SAMPLES, 0.3))
    assert_solved(solution, weights @ SORTED + 0.3 * np.sqrt(4 / 3), 1e-5)


def test_a_radius_of_zero_gives_the_references_own_value():
    for solve in (worst_case, best_case):
        solution = solve(Identity(), REPORTED, Wasserstein(SAMPLES, 0.0))
        own = np.quantile(SAMPLES, REPORTED.levels, method="inverted_cdf") @ REPORTED.weights
        assert_solved(solution, own, 1e-12)
        assert solution.attained and wasserstein_distance(solution.law, SAMPLES) < 1e-7


def test_a_batch_of_radii_and_its_gradient_in_float32():
    def cvar(radius):
        ball = Wasserstein(SAMPLES.astype(np.float32), radius)
        return worst_case(Identity(), CVaR(0.8), ball, throw=False).value

    radii = np.float32([0, 1e-3, 0.3, 100, -1])
    with jax.enable_x64(False):
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(cvar)))(radii)
    assert values.dtype == slopes.dtype == np.float32
    expected = np.where(radii < 0, np.nan, SORTED[-4:].mean() + radii * 5**0.5)
    np.testing.assert_allclose(values, expected, rtol=1e-6)
    np.testing.assert_allclose(slopes, (radii >= 0) * 5**0.5, rtol=1e-3)
