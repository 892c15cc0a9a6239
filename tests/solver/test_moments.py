"""Higher moments and intervals."""

import jax
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import dujax
from tests.solver.problems import (
    assert_sound,
    blend,
    by_linear_program,
    differences,
    on_a_grid,
    polyline,
)

pytestmark = pytest.mark.slow

IDENTITY = polyline([0.0], [1, 1])


def test_bhattacharyyas_inequality():
    normal = dujax.Moments(0.0, 1.0, skewness=0.0, kurtosis=3.0)
    problem = IDENTITY, blend(17 / 19, share=1.0), normal
    solution = dujax.worst_case(*problem)
    assert solution.value == pytest.approx(2, abs=1e-7)
    assert solution.multipliers.shape == (4,)
    assert_sound(solution, *problem)


def test_kurtosis_that_is_not_needed_escapes():
    """Cantelli's law for 0.8 has skewness 1.5 and kurtosis 3.25."""
    problem = IDENTITY, blend(lower=0.8), dujax.Moments(0.0, 1.0, skewness=1.5, kurtosis=9.0)
    solution = dujax.worst_case(*problem)
    assert solution.value == pytest.approx(2, abs=1e-7)
    assert solution.certified and not solution.attained


@pytest.mark.parametrize("level", [0.8, 0.9])
def test_the_best_cvar_under_four_moments_is_certified(level):
    """CVaR is the least t + E(X - t)⁺ / (1 - level), and for each t a linear program is enough."""
    moments = dujax.Moments(0.0, 1.0, skewness=0.5, kurtosis=5.0)
    x = np.linspace(-10, 10, 1001)

    def least(t):
        grid = np.append(x, t)
        rows = [(grid**power, goal, goal) for power, goal in enumerate([0, 1, 0.5, 5], 1)]
        return t + on_a_grid(np.maximum(grid - t, 0), rows, "best") / (1 - level)

    expected = minimize_scalar(least, bounds=(0.3, 1.2), options={"xatol": 1e-3}).fun
    solution = dujax.worst_case(polyline([0.0], [-1, -1]), blend(lower=level), moments)
    assert solution.certified
    assert expected - 3e-4 <= -solution.value <= expected + 1e-9
    # A stop-loss below the tail only shifts the value, but leads the search another way.
    for threshold in np.linspace(-0.4, 0.4, 9):
        negated = polyline([threshold], [0, -1])
        shifted = dujax.worst_case(negated, blend(lower=level), moments, max_steps=400)
        assert shifted.certified
        assert shifted.value == pytest.approx(float(solution.value) + threshold, abs=2e-6)


def test_the_least_kurtosis_gives_the_one_law():
    problem = IDENTITY, blend(lower=0.6), dujax.Moments(0.0, 1.0, skewness=1.5, kurtosis=3.25)
    solution = dujax.worst_case(*problem)
    assert solution.value == pytest.approx((2 - 0.5) / 2)
    assert_sound(solution, *problem)


def test_gradient_in_four_moments():
    def value(x):
        moments = dujax.Moments(x[0], x[1], skewness=x[2], kurtosis=x[3])
        return dujax.worst_case(polyline([x[4]], [0.2, 1]), blend(lower=x[5]), moments).value

    x = np.array([0.3, 1.4, 0.4, 3.5, 1.0, 0.93])
    np.testing.assert_allclose(jax.grad(value)(x), differences(value, x), atol=1e-5)


def test_skewness_alone_adds_nothing_on_the_whole_line():
    moments = dujax.Moments(0.0, 1.0, skewness=-2.0)
    solution = dujax.worst_case(dujax.utilities.Identity(), dujax.distortions.CVaR(0.9), moments)
    assert solution.value == pytest.approx(3)
    assert not solution.attained


def _six(samples):
    return dujax.Moments.from_samples(samples, num_moments=6, lower=-4.0, upper=4.0)


def test_six_moments_agree_with_a_linear_program():
    moments = _six(np.random.default_rng(0).beta(2, 5, 200) * 8 - 4)
    problem = polyline([-1.0, 0.5], [0, 1, 0.3]), blend(), moments
    solution = dujax.worst_case(*problem)
    assert solution.value == pytest.approx(by_linear_program(problem[0], moments), abs=2e-6)
    assert_sound(solution, *problem)


@settings(max_examples=8, phases=[Phase.generate])
@given(st.integers(0, 2**16))
def test_a_further_fact_never_widens_the_range(seed):
    rng = np.random.default_rng(seed)
    samples = np.clip(rng.standard_t(5, 30), -4, 4)
    knots, slopes = np.sort(rng.normal(size=3)), rng.uniform(0, 2, 4)
    tail = blend(lower=rng.uniform(0, 0.95))
    facts = [dujax.Moments.from_samples(samples, num_moments=n) for n in (2, 4)] + [_six(samples)]
    for sign in (1, -1):  # The worst case of -U is minus the best case of U.
        utility = polyline(knots, sign * slopes)
        solutions = [dujax.worst_case(utility, tail, moments, max_steps=20) for moments in facts]
        assert dujax.evaluate(utility, tail, samples) <= solutions[-1].bound
        for wider, narrower in zip(solutions, solutions[1:], strict=False):
            assert narrower.value <= wider.bound + 1e-9


def test_intervals_take_the_worst_mean_and_deviation():
    def solve(utility, distortion, x):
        return dujax.worst_case(utility, distortion, dujax.Moments(x[:2], x[2:]))

    x = np.array([1.0, 2.0, 0.5, 1.5])
    value, gradient = jax.value_and_grad(lambda x: solve(IDENTITY, blend(lower=0.9), x).value)(x)
    assert value == pytest.approx(2 + 3 * 1.5)
    np.testing.assert_allclose(gradient, [0, 1, 0, 3], atol=1e-7)
    # The mean of |X - 1.2| can be as small as wished only if the mean can be 1.2.
    inside = solve(polyline([1.2], [1, -1]), blend(), x)
    assert inside.certified and inside.value == pytest.approx(0, abs=1e-7)
    outside = solve(polyline([0.7], [1, -1]), blend(), x)
    assert outside.certified and outside.value == pytest.approx(-0.3, abs=1e-7)
