"""The forms in which samples and laws may be given, and numbers that float32 cannot hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.stats

import dujax
from dujax import Law, Moments, closed_forms, distortions, facts, utilities

LOSSES = [3.0, 1.0, 1.0, 7.0]
MEAN = distortions.Expectation()


@pytest.mark.parametrize(
    "table",
    [pd.DataFrame({"loss": LOSSES}), pl.DataFrame({"loss": LOSSES}), np.array(LOSSES)[:, None]],
    ids=["pandas", "polars", "numpy"],
)
def test_one_column_is_a_list_of_samples(table):
    np.testing.assert_array_equal(facts.Wasserstein(table, 1.0).reference, LOSSES)
    assert facts.wasserstein_distance(table, [0.0], order=1) == pytest.approx(3)
    assert Moments.from_samples(table, weights=table).mean == pytest.approx(60 / 12)


def test_a_frame_of_one_column_is_still_paired_by_label():
    losses, weights = pd.DataFrame({"loss": {"a": 1.0, "b": 5.0}}), pd.Series({"b": 3, "a": 1})
    assert Moments.from_samples(losses, weights).mean == pytest.approx(4)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_wider_frame_is_refused(frame):
    with pytest.raises(ValueError, match="`reference` is a frame of 2 columns"):
        facts.Wasserstein(frame({"a": LOSSES, "b": LOSSES}), 1.0)


def test_counts_are_divided_by_their_sum():
    levels, counts = np.unique(LOSSES, return_counts=True)
    tally = pd.Series(LOSSES).value_counts()
    for law in (Law(counts, levels), Law(tally, tally.index), jax.jit(Law)(1.0 * counts, levels)):
        np.testing.assert_array_equal([law.masses, law.levels], [[0.5, 0.25, 0.25], [1, 3, 7]])
        assert facts.wasserstein_distance(law, LOSSES) == 0


@pytest.mark.parametrize("masses", [[0, 0], [3, -1], [1.5, 2.5], [np.inf, 1]])
def test_other_masses_are_still_refused(masses):
    with pytest.raises(ValueError, match="sum to 1, or be whole counts"):
        Law(masses, [0, 1])


def test_a_distribution_is_shown_how_to_pass_its_quantiles():
    distribution = scipy.stats.gamma(2.0)
    with pytest.raises(ValueError, match="`reference` must hold numbers") as error:
        facts.Wasserstein(distribution, 1.0)
    quantiles = eval(str(error.value).split("`")[-2])
    assert facts.Wasserstein(quantiles, 1.0).reference.mean() == pytest.approx(2, abs=1e-3)
    with pytest.raises(ValueError, match=r"distribution\.icdf"):
        Moments.from_samples(scipy.stats.Normal())


@pytest.mark.parametrize(
    "build",
    [
        lambda: Moments(1e39, 1.0),
        lambda: Moments(0.0, 1.0, upper=1e300),
        lambda: Moments(jnp.float32(3e38) * 2, 1.0),
        lambda: Moments.from_samples([1.0, 1e40]),
        lambda: facts.Wasserstein([1.0, -1e40], 1.0),
        lambda: utilities.StopLoss(1.0) * 1e40,
        lambda: dujax.evaluate(utilities.Identity(), MEAN, [1.0, 1e40]),
        lambda: closed_forms.scarf_bound(1e40, 0.0, 1.0),
        lambda: dujax.least_decision(jnp.negative, -1e40),
    ],
)
def test_a_number_that_overflows_float32_asks_for_float64(build):
    with jax.enable_x64(False), pytest.raises(ValueError, match="float32.*jax_enable_x64"):
        build()


def test_large_numbers_that_stay_in_numpy_do_not_overflow():
    with jax.enable_x64(False):
        assert Moments.from_raw([1e20, 2e40]).std == pytest.approx(1e20)


@pytest.mark.slow
def test_a_value_that_overflows_float32_asks_for_float64():
    def solve(number, **options):
        excess = utilities.RewardPenalty(number(0), number(1e30))
        return dujax.worst_case(excess, MEAN, Moments(number(0), number(1e20)), **options)

    with pytest.raises(ValueError, match="the value overflows float32.*jax_enable_x64"):
        solve(np.float32)
    assert solve(np.float32, throw=False).result == dujax.RESULTS.invalid_input
    assert solve(np.float64).value == pytest.approx(0.5e50)
