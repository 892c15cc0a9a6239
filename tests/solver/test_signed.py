"""Sums, differences and multiples of distortions. All data are synthetic."""

import jax
import numpy as np
import pytest

import dujax
from dujax import RESULTS, Law, Moments, best_case, closed_forms, evaluate, worst_case
from dujax.distortions import (
    CVaR,
    Expectation,
    GiniDeviation,
    GiniShortfall,
    MeanMedianDeviation,
    VaR,
    Wang,
)
from dujax.facts import Wasserstein
from dujax.utilities import Identity, StopLoss

X = Identity()
SAMPLES = np.random.default_rng(0).gamma(4.0, 0.5, 20)


def mean_difference(samples):
    return abs(samples[:, None] - samples).mean()


def test_samples_are_evaluated_by_the_definitions():
    tail = np.sort(SAMPLES)[15:]
    low, high = np.quantile(SAMPLES, [0.1, 0.9], method="inverted_cdf")
    for distortion, right in [
        (GiniDeviation(), mean_difference(SAMPLES) / 2),
        (MeanMedianDeviation(), abs(SAMPLES - np.median(SAMPLES)).mean()),
        (GiniShortfall(0.75, 0.8), tail.mean() + 0.8 * mean_difference(tail)),
        (sum([VaR(0.9), -VaR(0.1)]) / 2, (high - low) / 2),
        (np.float64(3) * (CVaR(0.75) - Expectation()), 3 * (tail.mean() - SAMPLES.mean())),
    ]:
        assert evaluate(X, distortion, SAMPLES) == pytest.approx(right, abs=1e-13)


@pytest.mark.parametrize(("sense", "right"), [("worst", 5), ("best", 0), (None, 2)])
def test_an_atom_reads_the_side_that_favours_the_extreme(sense, right):
    law = Law([0.25, 0.5, 0.25], [0.0, 2.0, 5.0], sense)
    # Atoms at one level count as their sum.
    assert evaluate(X, 2 * VaR(0.75) - VaR(0.25) - VaR(0.75), law) == right


@pytest.mark.parametrize(
    ("distortion", "right"),
    [
        (GiniDeviation(), 2 / 3**0.5),
        (MeanMedianDeviation(), 2),
        (GiniShortfall(0.9, 0.3), 7 + 2 * ((0.9 + 4 * 0.3**2 / 3) / 0.1) ** 0.5),
        (VaR(0.95) - VaR(0.05), 2 * 40**0.5),
    ],
)
def test_the_worst_value_has_its_formula(distortion, right):
    found = worst_case(X, distortion, Moments(7.0, 2.0))
    assert found.certified and found.attained
    assert found.value <= right + 1e-12 and right <= found.bound
    assert found.value == pytest.approx(right, rel=1e-6)
    assert evaluate(X, distortion, found.law) == pytest.approx(float(found.value), abs=1e-10)


def test_atoms_at_one_level_are_solved_as_their_sum():
    def solve(first, second):
        distortion = first * VaR(0.9) + second * VaR(0.9) + CVaR(0.5)
        return worst_case(X, distortion, Wasserstein(SAMPLES, 0.01)).value

    for first, second in [(-0.6, 1.0), (1.0, -0.6), (0.6, -1.0), (-1.0, 0.6), (-1.0, 1.0)]:
        half = (first + second) / 2
        assert solve(first, second) == pytest.approx(float(solve(half, half)), abs=1e-9)


@pytest.mark.slow
def test_a_known_mean_lets_the_general_search_take_a_negative_density():
    def solve(mean):
        known = Moments(mean, 0.3, lower=0.0, upper=1.0)
        return best_case(X, MeanMedianDeviation(), known)

    # The least spread leaves most of the mass at a median m, and sends the rest to the two limits.
    def formula(mean):
        medians = np.linspace(0.01, 0.99, 98_001)
        moved = (mean - mean**2 - 0.09) / (medians * (1 - medians))
        top = mean - moved * medians
        bottom = 1 - moved - top
        spread = bottom * medians + top * (1 - medians)
        return spread[(np.minimum(top, bottom) >= 0) & (np.maximum(top, bottom) <= 0.5)].min()

    found = solve(0.4)
    assert found.certified and found.value == pytest.approx(formula(0.4), abs=1e-5)
    first, second = found.multipliers
    slope = (formula(0.41) - formula(0.39)) / 0.02
    assert first + 0.8 * second == pytest.approx(slope, abs=2e-3)


def test_a_sum_with_no_negative_weight_serves_any_utility():
    def solve(weight):
        blend = 2 * CVaR(0.9) + weight * CVaR(0.9)
        return worst_case(StopLoss(1.0), blend, Moments(0.0, 1.0), throw=False)

    found = jax.vmap(solve)(np.array([1.0, -1.0, -3.0]))
    np.testing.assert_allclose(found.value, [6, 2, np.nan], rtol=1e-7)
    np.testing.assert_array_equal(found.result == RESULTS.invalid_input, [False, False, True])


@pytest.mark.parametrize(
    "problem",
    [
        (StopLoss(1.0), GiniDeviation(), Moments(0.0, 1.0)),
        (X, VaR(0.9) - VaR(0.1), Moments(0.0, 1.0, kurtosis=4.0)),
        (X, -Wang(0.5), Moments(0.0, 1.0, kurtosis=4.0)),
        (X, GiniDeviation(), Wasserstein(SAMPLES, 0.1, order=1)),
    ],
)
def test_other_pairings_are_refused_with_the_reason(problem):
    with pytest.raises(ValueError, match="negative weight.*affine utility"):
        worst_case(*problem)


def test_the_closed_form_scales_a_multiple_and_refuses_a_negative_weight():
    assert closed_forms.convex_envelope(2 * CVaR(0.9), 1.0, 2.0) == pytest.approx(14)
    with pytest.raises(ValueError, match="worst_case"):
        closed_forms.convex_envelope(GiniDeviation())


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: CVaR(0.9) + 1, TypeError, "add it to the utility"),
        (lambda: 1 - CVaR(0.9), TypeError, "add it to the utility"),
        (lambda: CVaR(0.9) * CVaR(0.9), ValueError, "`factor` must hold real numbers"),
        (lambda: np.nan * CVaR(0.9), ValueError, "`factor` must be finite"),
        (lambda: CVaR(0.9) / 0, ValueError, "`divisor`"),
        (lambda: GiniShortfall(90, 0.3), ValueError, "did you mean 0.9"),
        (lambda: GiniShortfall(0.9, -0.3), ValueError, "`loading`"),
        (lambda: dujax.distortions.Mixture([CVaR(0.9)], [2]), ValueError, "sum to 1"),
    ],
)
def test_bad_input_is_named(build, error, message):
    with pytest.raises(error, match=message):
        build()
