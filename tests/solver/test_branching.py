"""Branching, on piecewise-linear problems with two moments in which the order may bind."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import optimize

import dujax
from dujax import distortions, utilities
from dujax._solver.branching import splits
from dujax._solver.dual.corridor import Corridor
from tests.solver.problems import (
    STANDARD,
    assert_solved,
    assert_sound,
    blend,
    by_three_points,
    differences,
    polyline,
)


def test_a_spent_budget_leaves_a_true_law_and_a_valid_bound():
    problem = polyline([1.04, 2.96, 3.6], [0, 1, 0, 1.4]), blend(lower=0.57, upper=0.79), STANDARD
    full = dujax.worst_case(*problem)
    assert_sound(full, *problem)
    for steps in (0, 1, 3):
        cut = dujax.worst_case(*problem, max_steps=steps)
        assert not cut.certified and cut.result == dujax.RESULTS.step_limit
        assert cut.value - 1e-12 <= full.value <= cut.bound
        assert dujax.evaluate(*problem[:2], cut.law) == pytest.approx(cut.value)


def test_gradient_in_every_number():
    def value(x):
        utility, distortion = polyline(x[:3], x[3:7]), blend(*x[7:11])
        return dujax.worst_case(utility, distortion, dujax.Moments(*x[11:])).value

    x = np.array([-0.5, 0.8, 2.5, -0.4, 0.3, 1.5, 0.2, 0.7, 0.6, 0.93, 0.3, 0.1, 1.2])
    np.testing.assert_allclose(jax.grad(value)(x), differences(value, x), atol=1e-5)


@pytest.mark.slow
def test_ten_tiers_by_ten_percentiles():
    starts, levels = 0.5 * np.arange(10), [0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.93, 0.95, 0.97, 0.99]
    reported = distortions.Percentiles(levels, [0.1] * 10)
    uneven = utilities.TieredCredit(starts, starts + 0.25, np.linspace(1, 2.8, 10))
    assert_sound(dujax.worst_case(uneven, reported, STANDARD), uneven, reported, STANDARD)
    # Touching tiers of one rate are the identity, whose worst case is the spread of the weights.
    linear = utilities.TieredCredit(3 * starts - 5, 3 * starts - 3.5, np.ones(10))
    masses = np.diff([0, *levels, 1])
    ratios = np.append(0, reported.weights) / masses
    expected = 5 + np.sqrt(masses @ (ratios - 1) ** 2)
    assert dujax.worst_case(linear, reported, STANDARD).value == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_ten_by_ten_is_pruned_not_listed(seed):
    """There are 184,756 ways to place the percentiles in the tiers."""
    rng = np.random.default_rng(seed)
    edges, weights = np.sort(rng.uniform(-0.5, 6, 20)), rng.dirichlet([3] * 10)
    credit = utilities.TieredCredit(edges[::2], edges[1::2], rng.uniform(0.5, 3, 10))
    reported = distortions.Percentiles(np.sort(1 - np.exp(rng.uniform(-5, -0.5, 10))), weights)
    solution = dujax.worst_case(credit, reported, STANDARD, max_steps=200)
    assert_sound(solution, credit, reported, STANDARD)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_twenty_knots_under_rvar_beat_a_blind_search(seed):
    rng = np.random.default_rng(seed)
    utility = utilities.PiecewiseLinear(np.sort(rng.uniform(-1, 5, 20)), rng.uniform(0, 2, 21))
    lower, upper = np.sort(rng.uniform(0.3, 0.99, 2))
    problem = utility, distortions.RVaR(lower, upper), STANDARD
    solution = dujax.worst_case(*problem, max_steps=200)
    assert_sound(solution, *problem)
    assert solution.value >= by_three_points(utility, lower, upper) - 1e-9


def _numbers(low, high, count):
    return st.lists(st.integers(low, high).map(lambda n: n / 20), min_size=count, max_size=count)


@pytest.mark.slow
@settings(max_examples=60, phases=[Phase.generate])
@given(
    knots=_numbers(-50, 50, 3).map(sorted),
    slopes=_numbers(-40, 40, 4),
    levels=st.lists(st.integers(0, 20), min_size=2, max_size=2, unique=True).map(sorted),
    atom=_numbers(1, 19, 1),
    share=_numbers(0, 20, 1),
    samples=_numbers(-80, 80, 7).filter(lambda x: np.std(x) > 0.1),
)
def test_no_law_beats_the_bounds(knots, slopes, levels, atom, share, samples):
    parts = polyline(knots, slopes), blend(*atom, levels[0] / 20, levels[1] / 20, *share)
    mean, std = float(np.mean(samples)), float(np.std(samples))
    free, limited = dujax.Moments(mean, std), dujax.Moments(mean, std, lower=-4.0, upper=4.0)
    loose, worst = dujax.worst_case(*parts, free), dujax.worst_case(*parts, limited)
    best = dujax.best_case(*parts, limited)
    assert best.bound - 1e-12 <= dujax.evaluate(*parts, samples) <= worst.bound + 1e-12
    assert worst.value <= loose.bound + 1e-9
    assert_sound(loose, *parts, free)
    assert_sound(worst, *parts, limited)
    assert_sound(best, *parts, limited, "best")


def test_a_split_loses_no_law_and_keeps_each_cells_reference():
    """More splits than a corridor can remember, each followed to the half that holds one law."""
    rng, references = np.random.default_rng(0), np.array([-1.0, 0.5, 2.0])

    @jax.jit
    def halves(cells, split):
        paths = jnp.stack([cells.low, cells.high])
        solved = SimpleNamespace(met=paths, mixture=lambda: (jnp.full(2, 0.5), paths))
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return [splits.half(cells, solved, split, jnp.array(up))[0] for up in (False, True)]

    def holds(cells):
        edges, is_real = np.append(0, np.cumsum(cells.masses)), cells.masses > 0
        middles = (edges[:-1] + edges[1:])[is_real] / 2
        assert (cells.references[0, is_real] == references[(3 * middles).astype(int)]).all()
        return ((cells.low <= edges[:-1] + 1e-12) & (edges[1:] <= cells.high + 1e-12))[
            is_real
        ].all()

    masses, owners = np.pad(np.full(3, 1 / 3), (0, 4)), np.minimum(np.arange(7.0), 2)
    limits = np.full(7, -9.0), np.full(7, 9.0)
    cells = Corridor(masses, masses, *limits, owners, np.pad(references, (0, 4))[None])
    for _ in range(40):  # The law is uniform, so that q(u) = u.
        cell, share = rng.integers((cells.masses > 0).sum()), rng.choice([0, *rng.random(3)])
        both = halves(cells, splits.Split(cell, share, rng.random(), 0.0))
        kept = list(filter(holds, jax.device_get(both)))
        assert kept
        cells = kept[0]


@pytest.mark.slow
@pytest.mark.parametrize("rate", [14.0, 14.1, 14.2])
def test_neither_zero_prices_nor_neighbouring_paths_stall_the_search(rate):
    """The ladder gives the truth, and a subclass with no known trend goes to branching."""
    knots = [-0.715851, -0.446107, 0.381936, 0.381954, 0.498423, 0.708905]
    credit = utilities.PiecewiseLinear(knots, [0, 70.77, 0, 410597.6, 0, rate, 0], -29.5)
    reported = distortions.Percentiles([0.05764, 0.176693, 0.672853], [0.07468, 0.89385, 0.03147])
    truth = dujax.worst_case(credit, reported, STANDARD).value
    found = dujax.worst_case(_Undeclared(credit), reported, STANDARD, max_steps=50)
    assert_solved(found, float(truth))


class _Undeclared(utilities.AbstractUtility):
    base: utilities.AbstractUtility

    def pieces(self):
        return self.base.pieces()


@pytest.mark.slow
def test_under_atoms_alone_few_splits_find_a_quantile_that_a_price_holds_up():
    level, strike, premium = 0.882, 0.24, 0.296
    known = STANDARD & dujax.facts.Expected(utilities.StopLoss(strike), premium)
    found = dujax.best_case(utilities.Identity(), distortions.VaR(level), known, max_steps=400)

    # The best law has three levels, and its middle one is the least that the variance allows.
    def variance(lowest_mass, quantile):
        middle_mass, top_mass = level - lowest_mass, 1 - level
        top = strike + (premium - middle_mass * (quantile - strike)) / top_mass
        lowest = -(middle_mass * quantile + top_mass * top) / lowest_mass
        return lowest_mass * lowest**2 + middle_mass * quantile**2 + top_mass * top**2

    def least_variance(quantile):
        return optimize.minimize_scalar(variance, bounds=(0.1, level), args=(quantile,)).fun

    right = optimize.brentq(lambda quantile: least_variance(quantile) - 1, strike, 1)
    assert found.certified and found.value == pytest.approx(right, rel=1e-6)
