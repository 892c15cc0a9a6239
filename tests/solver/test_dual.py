"""The dual alone, on problems with no duality gap."""

import jax
import numpy as np
import pytest

import dujax
from dujax import distortions, utilities
from dujax._jax.promotion import standard_promotion
from dujax._solver.dual.master import _simplex
from tests.solver.problems import (
    MEAN,
    SOLVERS,
    assert_solved,
    assert_sound,
    blend,
    by_linear_program,
    polyline,
)

# An atom, even of no weight, sends the expectation through branching.
ON_BOTH_ROUTES = pytest.mark.parametrize("distortion", [MEAN, blend()], ids=["dual", "branching"])


@pytest.mark.parametrize("order", [70.0, 100.0, 145.0])
@ON_BOTH_ROUTES
def test_newsvendor_cost_gives_scarfs_bound(order, distortion):
    over, under, mean, std = 1.0, 4.0, 100.0, 30.0
    problem = polyline([order], [-over, under]), distortion, dujax.Moments(mean, std)
    shortage = (np.hypot(std, order - mean) - (order - mean)) / 2
    solution = dujax.worst_case(*problem)
    assert solution.value == pytest.approx(over * (order - mean) + (over + under) * shortage, 1e-10)
    assert_sound(solution, *problem)


@pytest.mark.parametrize(
    ("threshold", "most", "least"),
    [(1.0, 2.307692, 2), (3.0, 1, 0.4), (4.0, 0.618034, 0.1), (8.0, 0.150943, 0)],
)
@ON_BOTH_ROUTES
def test_published_stop_loss_bounds_on_an_interval(threshold, most, least, distortion):
    problem = (
        polyline([threshold], [0, 1]),
        distortion,
        dujax.Moments(3.0, 2.0, lower=0.0, upper=10.0),
    )
    for sense, value in (("worst", most), ("best", least)):
        solution = SOLVERS[sense](*problem)
        assert solution.value == pytest.approx(value, abs=1e-6)
        assert solution.attained
        assert_sound(solution, *problem, sense)


@pytest.mark.parametrize("sense", SOLVERS)
@ON_BOTH_ROUTES
def test_a_zigzag_agrees_with_a_linear_program(sense, distortion):
    utility = polyline([1.3, 2.9, 6.1], [2, -1.5, 0.7, -3])
    moments = dujax.Moments(3.0, 2.5, lower=0.0, upper=10.0)
    expected = by_linear_program(utility, moments, sense)
    assert SOLVERS[sense](utility, distortion, moments).value == pytest.approx(expected, abs=1e-5)


@ON_BOTH_ROUTES
def test_the_largest_variance_gives_the_one_law(distortion):
    problem = polyline([4.0], [0, 1]), distortion, dujax.Moments(2.0, 4.0, lower=0.0, upper=10.0)
    for sense, solve in SOLVERS.items():
        assert solve(*problem).value == pytest.approx(0.2 * 6)
        assert_sound(solve(*problem), *problem, sense)


def test_rising_payoffs_under_cvar_agree_with_a_linear_program():
    rng, moments = np.random.default_rng(0), dujax.Moments(3.0, 2.5, lower=0.0, upper=10.0)
    for _ in range(5):
        utility = polyline(np.sort(rng.integers(1, 100, 3)) / 10, rng.uniform(0, 2, 4))
        level = rng.uniform(0.1, 0.95)
        problem = utility, distortions.CVaR(level), moments
        solution = dujax.worst_case(*problem)
        expected = by_linear_program(utility, moments, points=2001, level=level)
        assert solution.value == pytest.approx(expected, abs=1e-5)
        assert_sound(solution, *problem)


@pytest.mark.parametrize("std", [1e-18, 1.0, 1e22])
@pytest.mark.parametrize("distance", [np.nextafter(4, 0), 10.0, 1e6])
def test_a_payoff_that_starts_far_out_in_any_units(distance, std):
    """It is 0 at every knot and near the mean, so only a level past them shows its size."""
    demand = dujax.Moments(0.0, std, lower=-3 * std)
    solution = dujax.worst_case(utilities.StopLoss(distance * std), MEAN, demand)
    assert_solved(solution, std / (2 * (np.hypot(1, distance) + distance)))


@pytest.mark.slow
@pytest.mark.usefixtures("full_compiler")
def test_a_batch_of_newsvendors_and_its_gradient_under_the_usual_optimiser():
    """With no negative demand, an order below E[X²] / 2 E[X] meets a law with an atom at 0."""

    def shortage(order):
        demand = dujax.Moments(100.0, 60.0, lower=0.0)
        solution = dujax.worst_case(utilities.StopLoss(order), MEAN, demand)
        return solution.value, solution.certified

    orders = np.linspace(1, 900, 1001)
    (values, certified), slopes = jax.jit(jax.vmap(jax.value_and_grad(shortage, has_aux=True)))(
        orders
    )
    radius, is_low = np.hypot(60, orders - 100), orders < 68
    assert certified.all()
    np.testing.assert_allclose(
        values, np.where(is_low, 100 - orders / 1.36, (radius - orders + 100) / 2), rtol=1e-8
    )
    np.testing.assert_allclose(
        slopes, np.where(is_low, -1 / 1.36, ((orders - 100) / radius - 1) / 2), atol=1e-7
    )


def test_multipliers_of_zero_do_not_hold_the_search_on_the_edge_of_its_domain():
    """A law can reach the second plateau at no price, and so can one reach the third."""
    starts, widths = np.array([0.65, 1.0716, 1.207]), np.array([0.2417, 0.1249, 3.9597])
    heights, known = np.array([1.15, 0.739, 0.0409]), dujax.Moments(0.0, 1.0, lower=-3.354)
    for level in np.linspace(0.97, 0.98, 60):
        credit = utilities.TieredCredit(starts, starts + widths, heights / widths)
        assert_solved(dujax.worst_case(credit, distortions.CVaR(level), known), heights.sum())


def test_a_pivot_on_rounding_leaves_the_basis_regular():
    """A path, two walls, and a ray that pays for ever against one of them."""
    columns = np.array([[-2, 0.5, -1, 1], [-3, 1, 0, 0], [0.2, 0, -1, 0], [0, 0, 1, 0]])
    inverse = np.linalg.inv(columns[:3, 1:].T) + 1e-17 * np.eye(3)[0, :, None] * [0, 1, 0]
    simplex, first = standard_promotion(jax.jit(_simplex)), np.arange(3, dtype=np.int32)
    basis, _, duals, is_blocked = simplex(columns, first, inverse, False)
    assert is_blocked and basis.tolist() == [0, 1, 2]
    np.testing.assert_allclose(duals, np.linalg.solve(columns[:3, 1:], columns[:3, 0]))
