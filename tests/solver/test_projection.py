"""The projection route, against formulas, cone programs and differences. All data are synthetic."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import dujax
from benchmarks import _affine
from dujax import RESULTS, Moments, best_case, distortions, worst_case
from dujax.facts import Mean, Quantile, Support, Wasserstein
from dujax.utilities import Identity

X = Identity()
SAMPLES = np.random.default_rng(0).gamma(4.0, 0.5, 20)


def real_steps(solution):
    is_real = np.asarray(solution.law.masses) > 0
    return np.asarray(solution.law.masses)[is_real], np.asarray(solution.law.levels)[is_real]


@pytest.mark.slow
def test_a_short_soak_of_every_kind_of_fact():
    family = _affine.Family(("moments", "ball", "lower", "quantiles"))
    tally, faults = _affine.soak(family, 60, seed=1)
    assert tally["solves"] == 300 and not tally["uncertified"] and not faults


@pytest.mark.slow
def test_a_short_soak_against_the_general_search():
    tally, faults = _affine.soak(_affine.Family(("moments", "lower")), 60, seed=1, restated=30)
    assert tally["solves"] == 330 and not tally["uncertified"] and not faults


def test_a_traced_wang_has_its_formula_to_second_order():
    def value(shift):
        return worst_case(X, distortions.Wang(shift), Moments(1.0, 2.0)).value

    def formula(shift):
        return 1 + 2 * jnp.sqrt(jnp.expm1(shift**2))

    def jet(fn):
        return jax.jit(lambda x: jax.jvp(jax.value_and_grad(fn), (x,), (1.0,)))(0.8)

    np.testing.assert_allclose(jet(value), jet(formula), rtol=1e-5)


def test_the_bound_covers_the_curve_on_a_coarse_grid():
    curvature, tails = 0.8, special.expit(np.linspace(200, -200, 400_001))
    weights = tails**curvature / (tails**curvature + (1 - tails) ** curvature) ** (1 / curvature)
    masses, weights = -np.diff(tails), -np.diff(weights)
    masses, weights = masses[masses > 0], weights[masses > 0]
    right = (
        masses @ optimize.isotonic_regression(weights / masses, weights=masses).x ** 2 - 1
    ) ** 0.5
    coarse = worst_case(X, distortions.TverskyKahneman(curvature), Moments(0.0, 1.0), resolution=32)
    assert coarse.value < right - 1e-3 and right < coarse.bound < 1.5 * right
    assert not coarse.certified and coarse.result == RESULTS.step_limit


@pytest.mark.slow
def test_a_heavy_tail_is_infinite_only_where_it_pays():
    def solve(factor, power):
        tail = factor * distortions.ProportionalHazard(power) + distortions.Expectation()
        return worst_case(X, tail, Moments(0.0, 1.0), throw=False)

    found = jax.jit(jax.vmap(solve))(np.array([1, -1, 1, 1.0]), np.array([0.5, 0.4, 0.6, -1]))
    np.testing.assert_allclose(found.value, [np.inf, 0, 0.4 / 0.2**0.5, np.nan], atol=1e-5)
    np.testing.assert_array_equal(found.certified, [True, True, True, False])
    np.testing.assert_array_equal(found.attained, [False, False, True, False])
    np.testing.assert_array_equal(found.result == RESULTS.invalid_input, [0, 0, 0, 1])


def test_spare_variance_is_placed_where_it_is_free_and_escapes_otherwise():
    def solve(std, slope=1.0):
        return worst_case(slope * X, distortions.CVaR(0.9), Moments(0.0, std, upper=1.5))

    capped = solve(1.0)
    masses, levels = real_steps(capped)
    assert capped.certified and capped.attained and capped.value == pytest.approx(1.5, abs=1e-12)
    np.testing.assert_allclose(
        [masses.sum(), masses @ levels, masses @ levels**2], [1, 0, 1], atol=1e-12
    )
    np.testing.assert_allclose(capped.multipliers, 0, atol=1e-12)
    variance = jax.grad(lambda std: (law := solve(std).law).masses @ law.levels**2)
    assert variance(1.0) == pytest.approx(2, rel=1e-7)

    least = solve(1.0, -1.0)
    assert least.certified and not least.attained and least.value == pytest.approx(0, abs=1e-12)
    np.testing.assert_allclose(real_steps(least), [[1], [0]], atol=1e-12)


def in_a_ball(numbers, **options):
    mean, std, radius, lower, median, level, weight, *samples = numbers
    known = Moments(mean, std, lower=lower) & Wasserstein(jnp.stack(samples), radius)
    distortion = distortions.RVaR(level, 0.97) - weight * distortions.VaR(0.22)
    return worst_case(2 * X + 1, distortion, known & Quantile(0.52, median), **options)


POINT = np.array([SAMPLES.mean(), SAMPLES.std(), 0.25, 1.0, 1.9, 0.83, 0.4, *SAMPLES])


def summary(numbers):
    found = in_a_ball(numbers, throw=False)
    masses, levels = found.law.masses, found.law.levels
    return jnp.hstack([found.value, masses @ jnp.sin(levels), *found.prices])


@pytest.mark.slow
def test_spare_variance_is_placed_beyond_a_known_quantile():
    # The mean is the value whatever the law, so all the variance is spare.
    known = Moments(0.0, 1.0) & Quantile(0.99, [-np.inf, 0.5])
    known &= Quantile(0.01, [-0.5, np.inf])
    found = worst_case(X, distortions.Expectation(), known)
    masses, levels = np.asarray(found.law.masses), np.asarray(found.law.levels)
    assert found.attained and masses @ levels**2 == pytest.approx(1)
    assert masses[levels > 0.5].sum() <= 0.01 and masses[levels < -0.5].sum() <= 0.01


@pytest.mark.slow
def test_the_law_and_the_prices_have_the_derivatives_of_their_differences():
    direction = np.random.default_rng(1).uniform(-1, 1, len(POINT))
    moved = jax.jit(lambda x, v: jax.jvp(summary, (x,), (v,)))
    (value, _, first, second, radius, median), tangent = moved(POINT, direction)
    ahead, behind = (moved(POINT + step * direction, direction)[0] for step in (1e-6, -1e-6))
    np.testing.assert_allclose(tangent, (ahead - behind) / 2e-6, rtol=1e-6, atol=1e-7)

    slopes = [moved(POINT, row)[1][0] for row in np.eye(len(POINT))[:5]]
    mean, std = POINT[:2]
    prices = [first + 2 * mean * second, 2 * std * second, radius, median]
    np.testing.assert_allclose(prices, np.delete(slopes, 3), rtol=1e-9)
    assert np.abs(slopes).min() > 1e-3  # Every fact binds.

    with jax.enable_x64(False):
        single = jax.jit(jax.jacrev(summary))(POINT.astype(np.float32))
    assert single.dtype == np.float32
    np.testing.assert_allclose(np.asarray(single) @ direction, tangent, rtol=2e-3, atol=2e-3)


def test_facts_that_only_a_solve_finds_in_conflict_are_infeasible():
    def solve(median):
        return worst_case(X, distortions.CVaR(0.9), Moments(0.0, 1.0) & Quantile(0.5, median))

    # No median is further than a deviation from the mean, and only one law has it there.
    assert solve(1.0).value == pytest.approx(1, abs=1e-6)
    with pytest.raises(ValueError, match="no law meets these facts"):
        solve(1.001)


def test_a_level_on_a_corner_of_the_sample_has_a_one_sided_slope():
    @jax.jit
    @jax.value_and_grad
    def solve(level):
        return best_case(X, distortions.CVaR(level), Wasserstein(SAMPLES, 0.05)).value

    (before, _), (value, slope), (after, _) = map(solve, 0.75 + np.array([-1e-7, 0, 1e-7]))
    sides = np.array([value - before, after - value]) / 1e-7
    assert abs(sides[0] - sides[1]) > 0.01 and abs(sides - slope).min() < 1e-5


def test_a_radius_of_zero_has_the_samples_own_value_and_slopes():
    tail = distortions.VaR(0.75) + distortions.CVaR(0.5)
    found = jax.value_and_grad(lambda x: worst_case(X, tail, Wasserstein(x, 0.0)).value)(SAMPLES)
    own = jax.value_and_grad(lambda x: dujax.evaluate(X, tail, x))(SAMPLES)
    np.testing.assert_allclose(np.append(*found), np.append(*own), atol=1e-12)


def test_a_reference_with_masses_is_the_sample_that_repeats_its_points():
    def solve(reference):
        return best_case(X, distortions.CVaR(0.73), Wasserstein(reference, 0.05))

    counts = np.array([1, 7, 2, 6, 4])
    repeated, weighted = (
        solve(SAMPLES[:5].repeat(counts)),
        solve(dujax.Law(counts / 20, SAMPLES[:5])),
    )
    assert weighted.certified and weighted.value == pytest.approx(float(repeated.value), rel=1e-12)


def test_a_mean_between_two_limits_gives_gini_two_points():
    found = worst_case(X, distortions.GiniDeviation(), Mean(1.0) & Support(0.0, 4.0))
    assert found.certified and found.value <= 0.75 <= found.bound
    np.testing.assert_allclose(np.hstack(found.prices), [0.5, -9 / 16, 1 / 16], atol=1e-3)
