"""The continuous dual, against the Lagrangian's own maximum on a quadrature of a true φ."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import dujax
from dujax import Moments, distortions, facts, utilities
from dujax._solver import api
from dujax._solver.continuous import law
from tests.solver.problems import STANDARD, assert_sound, differences, polyline

_SCORES = np.linspace(-8, 10, 60_001)
_MASSES = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()

LAYER = [0.0, 2.0], [0, 1, 0]


def _densities(shift):
    return np.exp(shift * _SCORES - shift**2 / 2)


def _least(dual):
    """Over the price of the mean and the logarithm of that of the variance."""
    options = {"xatol": 1e-5, "fatol": 1e-11}
    return optimize.minimize(dual, [0.5, -1.0], method="Nelder-Mead", options=options).fun


def _by_duality(knots, slopes, shift, lower):
    """The worst case under Wang's φ of a polyline that is 0 at its first knot."""
    starts, stops = np.array([[lower, *knots], [*knots, np.inf]])[..., None]
    rates = np.array(slopes, float)[:, None]
    heights = np.append([0, 0], np.cumsum(np.diff(knots) * slopes[1:-1]))[:, None]
    anchors, densities = np.array([knots[0], *knots])[:, None], _densities(shift)

    def dual(point):
        linear, square = point[0], np.exp(point[1])
        levels = np.clip((densities * rates - linear) / (2 * square), starts, stops)
        payoffs = heights + rates * (levels - anchors)
        return _MASSES @ (densities * payoffs - levels * (linear + square * levels)).max(0) + square

    return _least(dual)


def _from_first_knot(knots, slopes):
    utility = polyline(knots, slopes)
    return polyline(knots, slopes, -float(utility(knots[0])))


@pytest.mark.parametrize(
    ("knots", "slopes", "shift"),
    [
        (*LAYER, 0.5),
        ([-0.5, 0.4, 1.5], [0.3, 2, 0.1, 1], 1.0),
        ([-0.2], [2, 0.5], 0.3),
        ([0.5, 0.501], [0, 1000, 0.2], 0.5),
        ([40.0], [0, 1], 0.8),
    ],
)
def test_a_polyline_agrees_with_the_dual_under_the_true_distortion(knots, slopes, shift):
    problem = _from_first_knot(knots, slopes), distortions.Wang(shift), Moments(0.0, 1.0, lower=-1)
    solution, expected = dujax.worst_case(*problem), _by_duality(knots, slopes, shift, -1.0)
    assert solution.value == pytest.approx(expected, rel=2e-6)
    assert solution.bound >= expected * (1 - 1e-8) and solution.attained
    assert_sound(solution, *problem)


@pytest.mark.slow
def test_a_best_case_is_the_worst_case_of_its_reflection():
    """The grid then follows the lower tail, and the densities fall."""
    mirrored = polyline([-2.0, 0.0], [0, 1, 0])
    problem = mirrored, distortions.Wang(-0.5), Moments(0.0, 1.0, upper=1)
    solution = dujax.best_case(*problem)
    expected = float(mirrored(0.0)) - _by_duality(*LAYER, 0.5, -1.0)
    assert solution.value == pytest.approx(expected, abs=1e-6)
    assert_sound(solution, *problem, "best")


def test_variance_that_the_cap_cannot_use_escapes():
    """The mean allows the cap a mass of 1/3, which takes a variance of only 2/9."""
    problem = polyline([-1 / 3, 2 / 3], [0, 1, 0]), distortions.Wang(0.0)
    known = Moments(0.0, 1.0, lower=-1 / 3)
    solution = dujax.worst_case(*problem, known)
    assert solution.value - problem[0](-1.0) == pytest.approx(1 / 3, abs=1e-8)
    assert not solution.attained and solution.multipliers[1] == 0
    assert_sound(solution, *problem, known)


def test_a_plateau_is_attained_by_a_near_law():
    problem = polyline([-9.0, -5.0], [0, 1, 0]), distortions.Wang(1.0), Moments(0.0, 1.0, lower=-20)
    solution = dujax.worst_case(*problem)
    assert solution.value == pytest.approx(4, abs=1e-9) and solution.attained
    assert_sound(solution, *problem)


@pytest.mark.parametrize(("shift", "miss"), [(1e-7, 1e-5), (1e-3, 1e-8)])
def test_a_nearly_flat_density_keeps_the_laws_variance(shift, miss):
    """Between its far knots U is linear, so the value is the deviation of the density."""
    problem = polyline([-90.0, 90.0], [2, 1, 1]), distortions.Wang(shift), Moments(0, 1, lower=-99)
    solution = dujax.worst_case(*problem)
    assert solution.value - problem[0](0.0) == pytest.approx(shift, rel=1e-3)
    masses, levels = np.asarray(solution.law.masses), np.asarray(solution.law.levels)
    np.testing.assert_allclose([masses @ levels**k for k in range(3)], [1, 0, 1], atol=miss, rtol=0)
    assert solution.certified


@pytest.mark.slow
def test_a_law_with_no_room_for_its_steps_has_no_derivative(monkeypatch):
    """No other test has as many knots, so none meets the program that is traced here."""
    monkeypatch.setattr(law, "room", lambda paths, cells: 16)

    def value(shift):
        utility = utilities.PiecewiseLinear(np.linspace(0, 2, 13) + shift, np.linspace(0, 1, 14))
        return dujax.worst_case(utility, distortions.Wang(0.5), STANDARD, throw=False).value

    found, slope = jax.value_and_grad(value)(0.5)
    assert np.isfinite(found) and np.isnan(slope)


@pytest.mark.slow
def test_slopes_under_jit_with_the_cells_as_constants(monkeypatch):
    def value(x):
        layer = polyline(*LAYER).shift(x[0])
        return dujax.worst_case(layer, distortions.Wang(0.5), Moments(x[1], x[2], lower=x[3])).value

    def by_duality(x):
        knots = (np.array(LAYER[0]) + x[0] - x[1]) / x[2]
        return x[2] * _by_duality(knots, LAYER[1], 0.5, (x[3] - x[1]) / x[2])

    made, at_once = [], api.at_once
    monkeypatch.setattr(api, "at_once", lambda *args: made.append(args[0]) or at_once(*args))
    x = np.array([0.2, 0.1, 1.1, -1.0])
    np.testing.assert_allclose(
        jax.jit(jax.grad(value))(x), differences(by_duality, x, 1e-2), atol=5e-4
    )
    assert made == [api.divide]


@pytest.mark.slow
@pytest.mark.parametrize(("threshold", "shift"), [(-1.0, 0.5), (1.0, 0.5), (4.0, 0.3), (30.0, 0.5)])
def test_a_curved_utility_agrees_with_the_dual_under_the_true_distortion(threshold, shift):
    """The farther thresholds make the law jump. Each cell climbs from both sides of the jump."""
    densities, masses = _densities(shift)[::10], _MASSES[::10] / _MASSES[::10].sum()

    def dual(point):
        linear, square = point[0] / 10, np.exp(point[1])
        levels = (np.array([[0], [1]]) * densities - linear) / (2 * square)
        for _ in range(40):
            levels = (densities * special.expit(levels - threshold) - linear) / (2 * square)
        payoffs = np.logaddexp(levels - threshold, 0)
        return masses @ (densities * payoffs - levels * (linear + square * levels)).max(0) + square

    problem = utilities.Custom(jax.nn.softplus).shift(threshold), distortions.Wang(shift), STANDARD
    solution, expected = dujax.worst_case(*problem), _least(dual)
    assert solution.value == pytest.approx(expected, rel=2e-5)
    assert solution.bound >= expected * (1 - 1e-6)
    assert_sound(solution, *problem, slack=1e-6)


def test_a_large_reference_is_not_left_for_the_compiler_to_fold():
    samples = np.random.default_rng(0).gamma(3.0, size=5000)

    def value(radius):
        known = facts.Wasserstein(samples, radius)
        return dujax.worst_case(utilities.StopLoss(4.0), distortions.Expectation(), known).value

    equations = jax.make_jaxpr(value)(jnp.ones(())).eqns
    (search,) = (equation for equation in equations if equation.primitive.name == "dujax_search")
    barriers = (own for own in equations if own.primitive.name == "optimization_barrier")
    hidden = {variable for barrier in barriers for variable in barrier.outvars}
    long = [variable for variable in search.invars if variable.aval.size == len(samples)]
    # The reference's masses and levels, and the cells' masses, weights and references.
    assert len(long) == 5 and hidden.issuperset(long)


def test_branching_over_a_large_reference_warns_before_it_starts(monkeypatch):
    class Started(Exception):
        pass

    def start(*args):
        raise Started

    def solve(points, distortion=None, **options):
        known = facts.Wasserstein(np.linspace(0, 1, points), 0.1)
        with pytest.raises(Started):
            dujax.worst_case(utilities.StopLoss(0.5), distortion or rvar, known, **options)

    monkeypatch.setattr(api, "sealed", start)
    rvar = distortions.RVaR(0.8, 0.95)
    with pytest.warns(UserWarning, match="750 points.*Thin the reference") as caught:
        solve(750)
    assert caught[0].filename == __file__
    # Any other warning is an error in these tests.
    solve(60)
    solve(750, max_steps=50)
    solve(750, distortions.CVaR(0.9))
    solve(750, distortions.VaR(0.9))
