"""Problems that tempt a solver to certify a wrong answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dujax
from dujax import Moments, best_case, distortions, utilities, worst_case
from dujax._solver import api
from tests.solver.problems import MEAN, STANDARD, assert_solved, ladder, polyline

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("width", [1e-2, 1e-5, 1e-8])
@pytest.mark.parametrize("top", [0.1, 2.0, 20.0, 3000.0])
def test_a_steep_ramp_gives_cantellis_bound(top, width):
    """The law that reaches the top is the best as long as the ramp is narrower than top / 2."""
    truth, start = 1 / (1 + top**2), top - width
    assert_solved(worst_case(utilities.CappedBonus(start, 1 / width, 1.0), MEAN, STANDARD), truth)
    ramp = polyline([start, top], [0, 1 / (top - start), 0])
    assert_solved(worst_case(ramp, MEAN, STANDARD), truth)
    mirrored = polyline([-top, -start], [0, 1 / (top - start), 0], -1.0)
    assert_solved(best_case(mirrored, MEAN, STANDARD), -truth)


@pytest.mark.parametrize("rate", [1e8, 1e12, 1e20])
def test_a_ramp_as_narrow_as_a_rounding_still_pays_its_cap(rate):
    bonus = utilities.CappedBonus(3000.0, rate, 1.0)
    assert bonus(4000.0) == pytest.approx(1, rel=1e-14)
    assert_solved(worst_case(bonus, MEAN, STANDARD), 1 / (1 + 3000**2))


def test_a_ramp_that_is_steep_only_beside_the_deviation():
    ramp = utilities.CappedBonus(21e6 - 1, 1.0, 1.0)
    assert_solved(worst_case(ramp, MEAN, Moments(1e6, 1e6)), 1 / 401)


def test_the_least_decision_under_a_steep_ramp():
    def chance(capacity):
        ramp = utilities.CappedBonus(capacity - 1, 1.0, 1.0)
        return worst_case(ramp, MEAN, Moments(1e6, 1e6)).value

    assert dujax.least_decision(chance, 0.001).decision == pytest.approx(1e6 * (1 + 999**0.5))


def test_a_far_tail_under_glue_var():
    """The floor keeps the atom's level below the threshold, so only the tail earns the cap."""
    bonus, load = utilities.CappedBonus(0.28377, 3.7675, 0.2696), Moments(0.0, 1.0, lower=-0.14)
    glue = distortions.GlueVaR(0.16346, 0.999982, 0.39)
    assert_solved(worst_case(bonus, glue, load), 0.61 * 0.2696)


def test_a_peak_of_the_whole_utility_that_no_part_has():
    """88x - x² peaks at 44, which the quantile can reach."""
    utility = utilities.Quadratic(400.0, -1.0) - 312 * utilities.Identity()
    assert_solved(worst_case(utility, distortions.VaR(0.9999), STANDARD), 44**2, 1e-4)


def _shifted_normal(s):
    return jax.scipy.stats.norm.cdf(jax.scipy.stats.norm.ppf(s) + 3)


@pytest.mark.parametrize(
    ("make", "fn", "truth"),
    [
        (distortions.from_spectrum, lambda u: jnp.where(u >= 0.999, 1000.0, 0.0), 999**0.5),
        (distortions.from_survival, _shifted_normal, np.expm1(9) ** 0.5),
    ],
    ids=["a spectrum that jumps", "a heavy survival function"],
)
def test_the_truth_under_a_custom_distortion_lies_between_value_and_bound(make, fn, truth):
    solution = worst_case(utilities.Identity(), make(fn), STANDARD)
    assert 0.99 * truth <= solution.value <= truth * (1 + 1e-6)
    assert solution.bound >= truth * (1 - 1e-9)
    assert solution.certified and solution.value == pytest.approx(truth, rel=1e-4)


@pytest.mark.parametrize("rate", [1.0, 30.0, 70.0, 100.0, 1e4])
def test_an_exponential_that_overflows_has_no_finite_bound(rate):
    """The worst law has mass 1/101 on the upper limit, where the exponent is 10 · rate."""
    known = Moments(0.0, 1.0, lower=-10.0, upper=10.0)
    solution = worst_case(utilities.Exponential(rate), MEAN, known, throw=False)
    if rate <= 70:
        truth = (np.expm1(10 * rate) + 100 * np.expm1(-rate / 10)) / 101 / rate
        assert_solved(solution, truth, 1e-4)
    else:
        assert not np.isfinite(solution.bound)
        assert not (solution.certified and np.isfinite(solution.value))


def test_a_value_past_its_bound_is_not_certified(monkeypatch):
    sound, conclude = ladder(400.0), api.conclude

    def with_a_false_bound(problem, options, tables, context, found):
        bound = found.best.value - 1e-3 * found.best.size
        return conclude(problem, options, tables, context, found._replace(bound=bound))

    monkeypatch.setattr(api, "conclude", with_a_false_bound)
    broken = ladder(400.0)
    assert sound.certified and not broken.certified
    assert broken.value == pytest.approx(float(sound.value)) and broken.bound == np.inf
