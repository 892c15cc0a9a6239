"""The search over crossings: rising piecewise-linear utilities with two moments."""

import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar

import dujax
from dujax import closed_forms, distortions, utilities
from tests.solver.problems import CREDIT, LOAD, REPORTED, SOLVERS, STANDARD, assert_sound, ladder


@pytest.mark.parametrize(
    ("capacity", "value"), [(400.0, 465.61), (1000.0, 200), (1600.0, 200), (2200.0, 51.51)]
)
def test_ladders_at_which_slope_iteration_stops_short(capacity, value):
    solution = ladder(capacity)
    assert solution.value == pytest.approx(value, abs=0.005)
    assert solution.attained and solution.result == dujax.RESULTS.successful
    assert_sound(solution, CREDIT.shift(capacity), REPORTED, LOAD)


def _by_local_search(capacity):
    """The best of one smooth program for each way to put the percentiles in tiers."""
    masses, best = np.array([0.05, 0.04, 0.01]), 0.0
    starts, ends = ((x + capacity - LOAD.mean) / LOAD.std for x in (CREDIT.starts, CREDIT.ends))
    lows, highs = np.append(-1, starts), np.append(0, ends)
    for tiers in map(list, itertools.combinations_with_replacement(range(4), 3)):
        gains = REPORTED.weights * np.append(0, CREDIT.rates)[tiers]

        def room(z):
            base = -masses @ z / 0.9
            return np.append(np.diff([base, *z]), 1 - masses @ z**2 - 0.9 * base**2)

        found = minimize(
            lambda z, gains=gains: -gains @ z,
            np.maximum(lows[tiers], 0),
            bounds=list(zip(lows[tiers], highs[tiers], strict=True)),
            constraints={"type": "ineq", "fun": room},
            tol=1e-13,
        )
        if room(found.x).min() > -1e-10:
            losses = LOAD.mean + LOAD.std * found.x - capacity
            tiered = np.clip(losses[:, None], CREDIT.starts, CREDIT.ends) - CREDIT.starts
            best = max(best, REPORTED.weights @ tiered @ CREDIT.rates)
    return best


@pytest.mark.parametrize("capacity", np.linspace(110, 2450, 14).tolist())
def test_ladders_agree_with_a_general_solver(capacity):
    assert ladder(capacity).value == pytest.approx(_by_local_search(capacity), abs=1e-4)


@pytest.mark.parametrize("tier_start", [0, 200, 600])
def test_prices_stay_true_where_a_tier_just_leaves_reach(tier_start):
    capacity = 101.25 + 241.59 * 99**0.5 - tier_start
    for nudge in (-1e-7, 0.0, 1e-7):
        solution = ladder(capacity + nudge)
        assert solution.certified
        assert abs(solution.multipliers[1]) < 0.01


def test_no_deviation_gives_the_utility_of_the_mean():
    solution = ladder(50.0, dujax.Moments(400.0, 0.0))
    assert solution.value == solution.bound == CREDIT(350.0)
    assert solution.attained and solution.certified
    assert (solution.law.levels == 400).all()


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    credit = utilities.TieredCredit(CREDIT.starts * unit, CREDIT.ends * unit, CREDIT.rates)
    load = dujax.Moments(LOAD.mean * unit, LOAD.std * unit)
    solution = dujax.worst_case(credit.shift(400 * unit), REPORTED, load)
    assert solution.value / unit == pytest.approx(float(ladder(400.0).value), rel=1e-11)


@pytest.mark.parametrize(
    ("threshold", "lower", "upper"),
    [(0.67, 0.23, 0.35), (0.6, 0.16, 0.36), (3.8, 0.49, 0.56), (-1.0, 0.9, 0.99), (3.0, 0.5, 0.9)],
)
def test_stop_loss_under_rvar_is_the_best_two_point_law(threshold, lower, upper):
    def two_point(split):
        return (upper - split) / (upper - lower) * (np.sqrt(split / (1 - split)) - threshold)

    found = minimize_scalar(
        lambda split: -two_point(split), bounds=(lower, upper), options={"xatol": 1e-12}
    )
    problem = utilities.StopLoss(threshold), distortions.RVaR(lower, upper), STANDARD
    solution = dujax.worst_case(*problem)
    assert solution.value == pytest.approx(max(0, two_point(lower), -found.fun), abs=1e-9)
    assert solution.attained
    assert_sound(solution, *problem)
    assert dujax.optimality_residuals(*problem, solution).stationarity < 1e-5


@pytest.mark.parametrize("sense", SOLVERS)
def test_stop_loss_under_rvar_agrees_with_the_closed_form(sense):
    rng = np.random.default_rng(0)
    thresholds, (lowers, uppers) = rng.uniform(-3, 4, 40), np.sort(rng.random((2, 40)), 0)
    values = [
        SOLVERS[sense](utilities.StopLoss(threshold), distortions.RVaR(*window), STANDARD).value
        for threshold, *window in zip(thresholds, lowers, uppers, strict=True)
    ]
    expected = closed_forms.stop_loss_rvar(thresholds, lowers, uppers, sense=sense)
    np.testing.assert_allclose(values, expected, atol=1e-8)


@pytest.mark.slow
def test_spare_variance_above_a_limit_is_certified():
    """By Markov's inequality a mass p can rise to lower + (mean - lower) / p; variance is left."""
    problem = (
        utilities.CappedBonus(323.26, 0.19, 157.75),
        distortions.RVaR(0.54, 0.74),
        dujax.Moments(192.31, 297.46, lower=42.78),
    )
    p = np.linspace(0.26, 0.46, 200_001)
    by_markov = ((p - 0.26) / 0.2 * 0.19 * (42.78 + 149.53 / p - 323.26)).max()
    solution = dujax.worst_case(*problem)
    assert solution.value == pytest.approx(by_markov, abs=1e-6)
    assert_sound(solution, *problem)


@pytest.mark.slow
@pytest.mark.parametrize("width", 2.1675568e-05 * np.array([0.1, 1, 10]))
def test_a_narrow_ramp_is_climbed_to_its_top(width):
    """By Cantelli's inequality a mass of 1 / (1 + top²) reaches the top."""
    start = 3.4776233085
    problem = (
        utilities.CappedBonus(start, 1 / width, 1.0),
        distortions.RVaR(0.4, 1.0),
        dujax.Moments(0.0, 1.0, lower=-1.7268),
    )
    solution = dujax.worst_case(*problem, max_steps=100)
    assert solution.value == pytest.approx(1 / (1 + (start + width) ** 2) / 0.6, rel=1e-9)
    assert solution.certified


def test_best_case_whose_variance_must_escape():
    problem = utilities.Identity(), distortions.CVaR(0.9), dujax.Moments(3.0, 2.0)
    solution = dujax.best_case(*problem)
    assert solution.value == pytest.approx(3, abs=1e-9)
    assert not solution.attained
    assert_sound(solution, *problem, "best")


@pytest.mark.slow
@pytest.mark.usefixtures("full_compiler")
def test_a_batch_agrees_with_single_calls():
    capacities = np.linspace(0, 2500, 2 * 2101).reshape(2, -1)
    batch = jax.vmap(jax.vmap(ladder))(capacities)
    assert batch.certified.all()
    for index in [(0, 0), (0, 700), (1, 1500), (1, -1)]:
        assert batch.value[index] == pytest.approx(float(ladder(capacities[index]).value), abs=1e-9)
