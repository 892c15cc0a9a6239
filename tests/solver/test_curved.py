"""Curved distortions, and curved or custom utilities."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special

import dujax
from dujax import distortions, utilities
from tests.solver.problems import (
    STANDARD,
    assert_sound,
    by_three_points,
    differences,
    on_a_grid,
    polyline,
)


def _hazard(power):
    return dujax.worst_case(utilities.Identity(), distortions.ProportionalHazard(power), STANDARD)


@pytest.mark.parametrize("power", [0.55, 0.6, 0.8])
def test_a_heavy_tail_needs_no_grid(power):
    solution, exact = _hazard(power), (1 - power) / np.sqrt(2 * power - 1)
    assert solution.certified
    assert solution.value == pytest.approx(exact, abs=1e-5)
    assert solution.bound >= exact
    u = np.array([0.1, 0.5, 0.9, 0.999])
    quantile = (power * (1 - u) ** (power - 1) - 1) / exact
    np.testing.assert_allclose(solution.law.quantile(u), quantile, atol=2e-3, rtol=1e-2)
    np.testing.assert_allclose(solution.law.cdf(quantile), u, atol=3e-3)


@pytest.mark.parametrize("power", [0.5, 0.3])
def test_too_heavy_a_tail_is_infinite(power):
    solution = _hazard(power)
    assert solution.value == solution.bound == np.inf
    assert solution.result == dujax.RESULTS.unbounded and not solution.attained


def test_gradient_in_a_curved_distortion():
    gradient = jax.grad(lambda power: _hazard(power).value)
    assert gradient(0.7) == pytest.approx(-0.7 / 0.4**1.5, rel=1e-4)
    assert gradient(0.4) == 0


@pytest.mark.parametrize("threshold", [-0.5, 1.0, 3.0])
def test_stop_loss_under_a_curved_distortion(threshold):
    """Given the crossing s, the levels above it follow φ′ = 2u, by Cauchy and Schwarz."""
    s = np.linspace(0, 1, 400_001)
    weight, squares = 1 - s**2, 4 * (1 - s**3) / 3
    exact = (np.sqrt(squares - weight**2) - threshold * weight).max()
    problem = utilities.StopLoss(threshold), distortions.DualPower(2.0), STANDARD
    solution = dujax.worst_case(*problem)
    assert solution.value == pytest.approx(exact, abs=2e-6)
    assert solution.bound >= exact
    assert_sound(solution, *problem, slack=1e-6)


@pytest.mark.slow
def test_a_supremum_that_is_not_attained():
    """Under φ = u², a unit of variance earns φ′(1) = 2 by escaping, and less anywhere else."""
    solution = dujax.worst_case(utilities.Quadratic(0.0, 1.0), distortions.DualPower(2.0), STANDARD)
    assert solution.value == pytest.approx(2, abs=1e-5)
    assert solution.certified and not solution.attained
    assert solution.bound == pytest.approx(2, rel=1.5e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("linear", "square", "power", "mean"),
    [(0.0, 1.0, 2.0, 2.0), (1.0, 0.5, 3.0, 0.0), (0.0, 1.0, 4.0, 1.0), (1.0, -0.1, 3.0, 0.0)],
)
def test_a_continuous_law_under_branching_is_better_than_its_proof(linear, square, power, mean):
    """From the vertex of U, each level is best alone at k / (c - φ′(u)), which rises."""
    vertex = -linear / (2 * square)

    def integral(f):
        return integrate.quad(lambda u: f(power * u ** (power - 1)), 0, 1, epsabs=1e-12)[0]

    def excess_variance(c):
        first, second = integral(lambda d: 1 / (c - d)), integral(lambda d: 1 / (c - d) ** 2)
        return (mean - vertex) ** 2 * (second / first**2 - 1) - 1

    c = optimize.brentq(excess_variance, *((power + 0.01, 99) if square > 0 else (-99, -0.01)))
    k = (mean - vertex) / integral(lambda d: 1 / (c - d))
    expected = square * (integral(lambda d: d * (k / (c - d)) ** 2) - vertex**2)
    problem = utilities.Quadratic(linear, square), distortions.DualPower(power)
    solution = dujax.worst_case(*problem, dujax.Moments(mean, 1.0))
    assert solution.value == pytest.approx(expected, rel=3e-7)
    assert_sound(solution, *problem, dujax.Moments(mean, 1.0))


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.5, 1.0])
def test_a_utility_that_falls_steeply_does_not_loosen_the_tolerance(rate):
    """Each level is best alone where φ′(u) exp(-rate · q) = λ₁ + 2λ₂q, which Lambert's W solves."""
    slopes = 2 * (np.arange(20_000) + 0.5) / 20_000

    def levels(logs):
        shift, scale = np.exp(logs)
        return special.lambertw(slopes * scale * np.exp(rate * shift)).real / rate - shift

    def cost(logs):
        """The dual, with the variance free to escape."""
        (shift, scale), q = np.exp(logs), levels(logs)
        price = rate / (2 * scale)
        return np.mean(-slopes * np.expm1(-rate * q) / rate - price * (2 * shift * q + q**2 - 1))

    expected = optimize.minimize(
        cost, [1.0, 1.0], method="Nelder-Mead", bounds=[(-9, 5), (-9, 30)]
    ).fun
    solution = dujax.worst_case(utilities.Exponential(-rate), distortions.DualPower(2.0), STANDARD)
    assert solution.certified and solution.bound - solution.value < 1e-4
    assert solution.value == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_a_large_value_ends_the_search_once_it_is_certified():
    problem = polyline([-1, 0.5, 2], [-0.5, 1, -0.3, 1.5]), distortions.DualPower(1e4), STANDARD
    brief, longer = (dujax.worst_case(*problem, max_steps=steps) for steps in (10, 20))
    assert brief.certified and brief.value > 100
    assert brief.bound == longer.bound


@pytest.mark.slow
def test_no_law_beats_the_bound_under_a_curved_distortion():
    rng = np.random.default_rng(0)
    for _ in range(6):
        utility = polyline(np.sort(rng.uniform(-2, 3, 3)), rng.uniform(-1, 2, 4))
        parts = utility, distortions.DualPower(rng.uniform(1, 8))
        solution = dujax.worst_case(*parts, STANDARD)
        assert_sound(solution, *parts, STANDARD, slack=1e-6)
        masses, best = np.asarray(solution.law.masses), np.asarray(solution.law.levels)
        for size in np.geomspace(1e-4, 1, 20):
            levels = best + size * np.sin(rng.normal() * best + rng.normal())
            levels = levels - masses @ levels
            law = dujax.Law(masses, levels / np.sqrt(masses @ levels**2))
            assert dujax.evaluate(*parts, law) <= solution.bound


@pytest.mark.slow
@pytest.mark.parametrize("power", [1.5, 2.0, 3.0, 4.0])
def test_branching_bounds_a_jump_inside_a_cell(power):
    """Under φ = uᵏ, a mass s below zero earns sᵏ √((1 - s) / s), which peaks at 1 - 1 / 2k."""
    share = 1 - 0.5 / power
    truth = share ** (power - 0.5) * np.sqrt(1 - share)
    problem = polyline([0.0], [-1, 0]), distortions.DualPower(power), STANDARD
    solution = dujax.worst_case(*problem, tolerance=1e-8, max_steps=60)
    assert solution.value <= truth * (1 + 1e-9) and truth <= solution.bound <= truth + 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("shift", [-0.375, -0.5, -0.75, -1.0])
def test_a_crossing_bounds_a_jump_inside_a_cell(shift):
    s = np.linspace(1e-3, 0.999, 1_000_001)
    truth = (special.ndtr(special.ndtri(s) + shift) * np.sqrt((1 - s) / s)).max()
    problem = utilities.StopLoss(0.0), distortions.Wang(shift), STANDARD
    solution = dujax.worst_case(*problem, resolution=256)
    assert solution.value <= truth * (1 + 1e-9) and truth <= solution.bound <= truth + 5e-5


@pytest.mark.slow
@pytest.mark.parametrize("shift", [-0.5, -1.0])
@pytest.mark.parametrize("retention", [-0.5, 0.0, 0.7, 2.0])
def test_the_coarsest_polygon_still_bounds_every_two_point_law(shift, retention):
    s = np.linspace(1e-3, 0.999, 100_001)
    weight, levels = special.ndtr(special.ndtri(s) + shift), np.sqrt([(1 - s) / s, s / (1 - s)])
    high, low = np.maximum(levels * [[1], [-1]] - retention, 0)
    problem = utilities.StopLoss(retention), distortions.Wang(shift), STANDARD
    solution = dujax.worst_case(*problem, resolution=16)
    assert (weight * high + (1 - weight) * low).max() <= solution.bound < np.inf


@pytest.mark.slow
@pytest.mark.parametrize(
    ("knots", "slopes", "shift"),
    [
        ([-0.71, -0.017, 0.398, 1.511], [0, 1.95, 0, 1.26, 0], -0.715),
        ([-0.73, -0.046, 1.176, 2.17], [0, 1.89, 0, 0.444, 0], -0.703),
    ],
)
def test_a_small_gain_over_a_plateau_is_certified(knots, slopes, shift):
    tiers = utilities.PiecewiseLinear(knots, slopes)
    solution = dujax.worst_case(tiers, distortions.Wang(shift), STANDARD)
    assert solution.certified and 0 < solution.value - tiers(0.0) < 0.02


class Family(eqx.Module):
    """Several shapes in one, so that they share a compilation."""

    weights: jax.Array

    def __call__(self, x):
        size = jnp.where(self.weights[3] == 0, 0, abs(x))
        hole = 0 * jnp.sqrt(jnp.where(self.weights[4] == 0, 1, x))
        shapes = [jnp.logaddexp(x, 0), jnp.tanh(x), jnp.maximum(x - 0.7, 0), size**2.5, hole]
        shapes += [jnp.exp(-(((x - 1.2345) / 0.002) ** 2))]
        return self.weights[:-1] @ jnp.stack(shapes) + jnp.expm1(
            jax.lax.stop_gradient(self.weights[-1]) * x
        )


def _member(weights):
    return utilities.Custom(Family(jnp.pad(jnp.asarray(weights, float), (0, 7 - len(weights)))))


def _custom(weights, level=0.8, moments=STANDARD, upper=1.0, **options):
    return dujax.worst_case(_member(weights), distortions.RVaR(level, upper), moments, **options)


def test_a_custom_kink_gives_scarfs_bound():
    solution = _custom([0, 0, 1, 0, 0], level=0.0)
    assert solution.value == pytest.approx((np.hypot(1, 0.7) - 0.7) / 2, abs=1e-8)
    assert solution.certified


def test_a_concave_stretch_gives_cantellis_law():
    solution = _custom([0, 1, 0, 0, 0])
    assert solution.value == pytest.approx(np.tanh(2), abs=1e-8)
    assert solution.certified and solution.attained


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mean", "lower", "upper"),
    [(-3.0, 0.3, 0.9), (-2.2, 0.5, 0.97), (-4.0, 0.7, 0.99), (0, 0.6, 0.7)],
)
def test_softplus_under_rvar_agrees_with_a_blind_search(mean, lower, upper):
    solution = _custom([1], lower, dujax.Moments(mean, 1.0), upper, max_steps=200)
    assert solution.certified
    expected = by_three_points(lambda z: np.logaddexp(mean + z, 0), lower, upper)
    assert solution.value == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
def test_gradient_reaches_a_modules_parameters():
    def value(x):
        return _custom(x[:3], x[3], dujax.Moments(x[4], x[5])).value

    x = np.array([0.8, -0.5, 0.4, 0.6, -0.2, 1.3])
    np.testing.assert_allclose(jax.grad(value)(x), differences(value, x, 1e-4), atol=1e-4)


def test_a_peak_narrower_than_the_mesh_is_found():
    """By Cantelli's inequality, a mass of 1 / (1 + z²) can sit on the peak at z."""
    solution = _custom([0, 0, 1e-9, 0, 0, 1], level=0.5)
    assert solution.bound >= 2 / (1 + 1.2345**2)
    assert _custom([0, 0, 0.1, 0, 0, 1], level=0.5).value >= 2 / (1 + 1.2345**2)


@pytest.mark.slow
@pytest.mark.parametrize("shift", np.linspace(0, 0.06, 7))
def test_kinks_close_together_where_the_utility_must_lose(shift):
    """U is flat around the mean, but the floor leaves the variance nowhere else to go."""
    starts, ends = np.array([[1.7997, 1.8208, 1.8842], [1.8177, 1.884, 2.0714]]) - shift
    credit = utilities.TieredCredit(starts, ends, [2, 623.4, 13.1] / (ends - starts))
    known = dujax.Moments(0.0, 1.0, lower=-0.5227, upper=4.636)
    x = np.r_[starts, ends, known.lower, known.upper]
    expected = on_a_grid(credit(x), [(x, 0, 0), (x**2, 1, 1)], "best")
    solution = dujax.best_case(utilities.Custom(credit), distortions.Expectation(), known)
    assert solution.bound <= expected * (1 + 1e-9)
    assert solution.certified and solution.value == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("weights", [[0, 0, 0, 1e-3], [0] * 6 + [0.2], [0] * 6 + [900]])
def test_growth_faster_than_quadratic_is_infinite(weights):
    solution = _custom(weights)
    assert solution.value == np.inf and solution.result == dujax.RESULTS.unbounded


def test_a_utility_that_gives_nan_is_an_error():
    with pytest.raises(ValueError, match="the utility gives NaN"):
        _custom([1, 0, 0, 0, 1])
    assert _custom([1, 0, 0, 0, 1], throw=False).result == dujax.RESULTS.invalid_input


@pytest.mark.slow
def test_no_law_beats_the_bound_of_a_custom_utility():
    rng = np.random.default_rng(0)
    for _ in range(12):
        weights, level = rng.normal(size=3), rng.uniform(0, 0.95)
        parts = _member(weights), distortions.CVaR(level)
        solution = _custom(weights, level)
        assert_sound(solution, *parts, STANDARD)
        for _ in range(40):
            masses, levels = rng.dirichlet([0.5] * 3), rng.normal(size=3)
            levels = levels - masses @ levels
            law = dujax.Law(masses, levels / np.sqrt(masses @ levels**2))
            assert dujax.evaluate(*parts, law) <= solution.bound
