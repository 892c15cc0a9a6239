"""Means, limits, expectations and quantiles, alone and joined."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dujax import RESULTS, Moments, best_case, distortions, utilities, worst_case
from dujax.distortions import CVaR, VaR
from dujax.facts import AbsoluteMoment, Expected, Mean, Quantile, Support
from dujax.utilities import Identity, Steps, StopLoss
from tests.solver.problems import (
    MEAN,
    SOLVERS,
    STANDARD,
    assert_solved,
    differences,
    on_a_grid,
    polyline,
)

INF = np.inf


def _assert_unbounded(solution, value=INF):
    assert solution.value == solution.bound == value
    assert solution.result == RESULTS.unbounded and not solution.attained


@pytest.mark.slow
def test_a_mean_alone_gives_jensens_bound_and_no_other():
    least = best_case(StopLoss(1.0), MEAN, Mean((3.0, 5.0)))
    assert_solved(least, 2)
    assert least.attained and least.prices == pytest.approx([1]) and not least.multipliers.size
    assert_solved(best_case(StopLoss(1.0), MEAN, Mean((-INF, 5.0))), 0)
    _assert_unbounded(worst_case(StopLoss(1.0), MEAN, Mean((3.0, 5.0))))


@pytest.mark.slow
def test_markovs_bound_however_the_weight_of_the_tail_rounds():
    for level in np.arange(1, 100, 3) / 100:
        assert_solved(
            worst_case(Identity(), CVaR(level), Mean(2.38) & Support(0.0)), 2.38 / (1 - level)
        )


@pytest.mark.slow
def test_a_support_alone_gives_the_extremes_of_the_utility():
    tent = polyline([1.0], [1, -2])
    most, least = (solve(tent, MEAN, Support(-1.0, 4.0)) for solve in SOLVERS.values())
    assert_solved(most, 0)
    assert_solved(least, -6)
    np.testing.assert_allclose([most.prices, least.prices], [[[0, 0]], [[0, -2]]], atol=1e-9)
    _assert_unbounded(best_case(tent, MEAN, Support()), -INF)


def test_markovs_inequality_and_its_prices_in_either_order():
    chance, mean, floor = Steps([10.0], [1.0], inclusive=True), Mean(2.0), Support(lower=0.0)
    for known, order in ((mean & floor, 1), (floor & mean, -1)):
        solution = worst_case(chance, MEAN, known)
        by_mean, by_limits = solution.prices[::order]
        assert_solved(solution, 0.2)
        assert solution.attained
        np.testing.assert_allclose([by_mean, *by_limits], [0.1, -0.08, 0], atol=1e-9)


def test_an_options_price_alone_bounds_the_tail():
    solution = worst_case(Identity(), CVaR(0.9), Expected(StopLoss(1.0), 0.3))
    assert_solved(solution, 1 + 0.3 / 0.1)
    assert solution.prices == pytest.approx([10])


@pytest.mark.slow
@pytest.mark.parametrize("power", [1.0, 1.5, 2.0, 3.0])
def test_the_worst_cvar_under_an_absolute_moment_has_two_points(power):
    def solve(x):
        solution = worst_case(Identity(), CVaR(x[0]), AbsoluteMoment(x[1], power, x[2]))
        return solution.value, solution

    def formula(x):
        level, mean, value = x
        return mean + (value / (1 - level + level * (1 / level - 1) ** power)) ** (1 / power)

    x = np.array([0.9, 5.0, 2.0])
    gradient, solution = jax.grad(solve, has_aux=True)(x)
    assert_solved(solution, formula(x), 1e-5)
    np.testing.assert_allclose(gradient, differences(formula, x), rtol=1e-6 if power == 1 else 1e-3)
    assert solution.prices[0] == pytest.approx(float(gradient[2]))


@pytest.mark.slow
@pytest.mark.parametrize("sense", SOLVERS)
def test_the_variance_as_an_expectation_gives_what_moments_give(sense):
    known = Mean(3.0) & Expected(utilities.Quadratic(0.0, 1.0), 3.0**2 + 2.0**2)
    for threshold in (1.0, 4.0):
        plain = SOLVERS[sense](StopLoss(threshold), MEAN, Moments(3.0, 2.0))
        solution = SOLVERS[sense](StopLoss(threshold), MEAN, known)
        assert_solved(solution, float(plain.value))
        assert solution.attained == plain.attained
        np.testing.assert_allclose(solution.prices, plain.multipliers, atol=1e-5)


@pytest.mark.slow
def test_a_quantile_alone_bounds_the_quantiles_on_one_side():
    known = Quantile(0.9, (140.0, 160.0))
    most, least = worst_case(Identity(), VaR(0.8), known), best_case(Identity(), VaR(0.95), known)
    assert_solved(most, 160)
    assert_solved(least, 140)
    assert most.prices == pytest.approx([1]) and least.prices == pytest.approx([1])
    _assert_unbounded(worst_case(Identity(), VaR(0.95), known))
    _assert_unbounded(best_case(Identity(), VaR(0.8), known), -INF)


def _everything(x):
    moments = Moments(x[0], x[1], lower=0.0, upper=10.0)
    return moments & Quantile(x[2], x[3:5]) & Expected(StopLoss(x[5]), x[6:8])


EVERYTHING = np.array([3.0, 2.0, 0.6, 2.0, 2.5, 5.0, 0.2, 0.3])


@pytest.mark.slow
@pytest.mark.parametrize(("sense", "level"), [("worst", 0.0), ("best", 0.0), ("worst", 0.8)])
def test_joined_facts_agree_with_a_linear_program(sense, level):
    x, rng = np.linspace(0, 10, 2001), np.random.default_rng(0)
    rows = [(x, 3, 3), (x**2, 13, 13), (x < 2, 0, 0.6), (x <= 2.5, 0.6, 1)]
    rows.append((np.maximum(x - 5, 0), 0.2, 0.3))
    for _ in range(3):
        slopes = rng.uniform(0 if level else -2, 2, 4)
        utility = polyline(np.sort(rng.integers(1, 100, 3)) / 10, slopes)
        distortion = CVaR(level) if level else MEAN
        solution = SOLVERS[sense](utility, distortion, _everything(EVERYTHING))
        assert solution.certified and solution.attained
        assert solution.value == pytest.approx(on_a_grid(utility(x), rows, sense, level), abs=1e-5)
        masses, levels = map(np.asarray, (solution.law.masses, solution.law.levels))
        np.testing.assert_allclose([masses @ levels, masses @ levels**2], [3, 13], rtol=1e-7)
        assert masses @ (levels < 2) - 1e-9 <= 0.6 <= masses @ (levels <= 2.5) + 1e-9
        assert 0.2 - 1e-7 <= masses @ np.maximum(levels - 5, 0) <= 0.3 + 1e-7


@pytest.mark.slow
def test_gradient_and_prices_in_every_number_of_joined_facts():
    def solve(x):
        return worst_case(polyline([1.0, 3.5, 8.0], [0, 1, -0.5, 2]), MEAN, _everything(x))

    expected = differences(lambda x: solve(x).value, EVERYTHING)
    np.testing.assert_allclose(jax.grad(lambda x: solve(x).value)(EVERYTHING), expected, atol=1e-5)
    solution = solve(EVERYTHING)
    np.testing.assert_array_equal(solution.prices[0], solution.multipliers)
    by_ends = [expected[3:5].sum(), expected[6:].sum()]
    np.testing.assert_allclose(solution.prices[1:], by_ends, atol=1e-5)


@pytest.mark.slow
def test_a_known_probability_under_a_curved_distortion():
    """The worst law puts mass 0.1 on the upper limit, and the rest on the threshold."""
    known = Support(0.0, 10.0) & Expected(Steps([4.0], [1.0]), (0.0, 0.1))
    solution = worst_case(Identity(), distortions.DualPower(2.0), known)
    assert_solved(solution, 4 + 6 * (1 - 0.9**2), 1e-4)
    assert solution.prices[1] == pytest.approx(6 * 2 * 0.9, rel=1e-3)


def _with_median(median, **options):
    return worst_case(StopLoss(0.0), MEAN, STANDARD & Quantile(0.5, median), **options)


def test_facts_that_only_a_solve_shows_to_conflict():
    """A median is within one deviation of the mean."""
    with pytest.raises(ValueError, match="no law meets these facts"):
        _with_median(1.01)
    solution = _with_median(1.01, throw=False)
    assert solution.result == RESULTS.infeasible and not solution.certified
    assert np.isnan(solution.value) and np.isnan(solution.bound)
    assert _with_median(0.99).certified


@pytest.mark.slow
def test_conflicting_facts_do_not_pass_for_an_infinite_value():
    known = Mean(0.0) & Expected(StopLoss(-1.0), 0.5)  # By Jensen's inequality it is at least 1.
    solution = worst_case(utilities.Quadratic(0.0, 1.0), MEAN, known, throw=False)
    assert solution.result == RESULTS.infeasible and np.isnan(solution.value)


def test_a_batch_keeps_its_infeasible_and_invalid_lanes_apart():
    def solve(median):
        solution = _with_median(median, throw=False)
        return solution.value, solution.result

    medians = jnp.array([1.5, jnp.nan, 0.5])
    (values, results), slopes = jax.jit(jax.vmap(jax.value_and_grad(solve, has_aux=True)))(medians)
    assert (results == RESULTS.infeasible).tolist() == [True, False, False]
    assert (results == RESULTS.invalid_input).tolist() == [False, True, False]
    np.testing.assert_allclose(values, [np.nan, np.nan, 0.5])
    np.testing.assert_allclose(slopes, 0, atol=1e-7)
    assert (slopes[:2] == 0).all()
