"""Strips of calls, and other linear programs, against HiGHS. The prices are synthetic."""

import jax
import numpy as np
import pytest
from scipy import optimize, special

import dujax
from dujax import RESULTS, distortions, facts, utilities
from tests.solver.problems import MEAN, assert_solved, differences, on_a_grid

FORWARD = facts.Mean(100.0) & facts.Support(lower=0.0)
STRIKES = np.linspace(70, 135, 15)


def black_scholes(strikes, volatility=0.15):
    score = np.log(100 / strikes) / volatility + volatility / 2
    return 100 * special.ndtr(score) - strikes * special.ndtr(score - volatility)


def digital(strikes, bids, asks, threshold, height=1.0, **options):
    payoff = utilities.Steps([threshold], [height])
    return dujax.worst_case(payoff, MEAN, FORWARD & facts.Quotes(strikes, bids, asks), **options)


def by_highs(strikes, bids, asks, threshold, height=1.0):
    """The columns are the knots, the far side of the jump, and a ray."""
    x = np.r_[0, strikes, threshold, threshold]
    calls = np.c_[np.maximum(x - strikes[:, None], 0), np.ones(len(strikes))]
    pays = height * np.r_[x[:-1] > threshold, 1, 0]
    sums = [np.r_[x**0, 0], np.r_[x, 1]]
    return -optimize.linprog(-pays, np.r_[calls, -calls], np.r_[asks, -bids], sums, [1, 100]).fun


@pytest.mark.parametrize("seed", range(24))
def test_a_digital_from_a_strip(seed):
    rng = np.random.default_rng(seed)
    strikes = rng.permutation(STRIKES if seed % 2 else rng.uniform(50, 170, 15))
    mids, spread = black_scholes(strikes, rng.uniform(0.05, 0.4)), [0.1, 0.01, 0][seed % 3]
    threshold = rng.uniform(80, 125) if seed % 4 else np.sort(strikes)[7]
    given = strikes, np.maximum(mids - spread, 0), mids + spread, threshold, rng.choice([-1.0, 1.0])
    found = digital(*given)
    assert found.certified
    assert found.value == pytest.approx(by_highs(*given), abs=1e-6)


def test_each_strike_has_a_price_and_the_solution_is_stationary():
    mids = black_scholes(STRIKES)
    found = digital(STRIKES, mids - 0.01, mids + 0.01, 101.0)
    expected = differences(lambda x: by_highs(STRIKES, x - 0.01, x + 0.01, 101.0), mids, 1e-4)
    assert abs(expected).max() > 0.1
    np.testing.assert_allclose(found.prices[2], expected, atol=1e-7)

    problem = (
        utilities.Steps([101.0], [1.0]),
        MEAN,
        FORWARD & facts.Quotes(STRIKES, mids - 0.01, mids + 0.01),
    )
    assert max(jax.tree.leaves(dujax.optimality_residuals(*problem, found))) < 1e-9
    other = digital(STRIKES, mids - 0.01, mids + 0.01, 111.0)
    assert dujax.optimality_residuals(*problem, other).stationarity > 0.01


def test_exact_prices_in_float32_allow_no_arbitrage():
    strikes, mids = np.linspace(40, 135, 15), black_scholes(np.linspace(40, 135, 15), 0.1)
    known = FORWARD & facts.Quotes(strikes.astype(np.float32), mids.astype(np.float32))
    found = dujax.worst_case(utilities.Steps([101.0], [1.0]), MEAN, known)
    assert found.certified
    assert found.value == pytest.approx(by_highs(strikes, mids, mids, 101.0), abs=1e-4)


def test_a_worthless_call_forbids_every_level_past_its_strike():
    bids, asks = np.zeros(15), np.where(np.arange(15) < 12, np.inf, 0)
    assert_solved(digital(STRIKES, bids, asks, STRIKES[12]), 0)
    assert_solved(digital(STRIKES, bids, asks, 110.0), 100 / 110)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_a_worthless_call_far_out_in_any_units(unit):
    """Markov's inequality is then tight, since the mass can stop at the threshold."""
    worthless = facts.Expected(utilities.StopLoss(2000 * unit), 0.0)
    known = facts.Mean(100 * unit) & facts.Support(lower=0.0) & worthless
    assert_solved(dujax.worst_case(utilities.Steps([500 * unit], [1.0]), MEAN, known), 0.2)
    assert_solved(dujax.worst_case(utilities.Steps([2500 * unit], [1.0]), MEAN, known), 0)


def test_prices_in_a_straight_line_leave_no_mass_between_their_strikes():
    """Half of the mass is at the fifth strike, and the other half as far above 100."""
    levels = np.array([STRIKES[4], 200 - STRIKES[4]])
    prices = np.maximum(levels - STRIKES[:, None], 0).mean(1)
    assert_solved(digital(STRIKES, prices, prices, STRIKES[4]), 0.5)
    assert_solved(digital(STRIKES, prices, prices, STRIKES[3]), 1)
    assert_solved(digital(STRIKES, prices - 1e-6, prices + 1e-6, STRIKES[4]), 1)


@pytest.mark.parametrize("height", [1.0, -1.0])
@pytest.mark.parametrize("way", [-np.inf, np.inf])
def test_a_threshold_one_rounding_from_a_strike(way, height):
    """Near 0, the two are the same number of deviations from the mean."""
    strikes = np.linspace(1, 211, 15)
    mids = black_scholes(strikes, 1.5)
    for strike in strikes[:4]:
        found = digital(strikes, mids, mids, np.nextafter(strike, way), height)
        assert_solved(found, by_highs(strikes, mids, mids, strike, height))


@pytest.mark.parametrize("height", [1.0, -1.0])
def test_an_empty_stretch_that_starts_one_rounding_past_the_threshold(height):
    """Half of the mass is on that strike, and so on the threshold, where it earns nothing."""
    levels = np.array([STRIKES[4], 200 - STRIKES[4]])
    prices = np.maximum(levels - STRIKES[:, None], 0).mean(1)
    assert_solved(digital(STRIKES, prices, prices, np.nextafter(STRIKES[4], 0), height), height / 2)


@pytest.mark.parametrize(
    ("place", "change", "words"),
    [
        (7, 1.0, r"strikes 97.8571, 102.5 and 107.143 are not convex"),
        (14, 1.0, r"the call at strike 130.357 costs less than the one at 135"),
        (0, -1.0, r"strike 70 is below the mean less the strike"),
        (14, -1.0, r"strike 135 is negative"),
    ],
)
def test_an_arbitrage_is_infeasible_and_is_named(place, change, words):
    mids = black_scholes(STRIKES) + change * np.eye(15)[place]
    assert digital(STRIKES, mids, mids, 101.0, throw=False).result == RESULTS.infeasible
    with pytest.raises(ValueError, match=words):
        digital(STRIKES, mids, mids, 101.0)


def test_a_bid_above_its_ask_is_an_arbitrage():
    mids = black_scholes(STRIKES)
    with pytest.raises(ValueError, match="the bid at strike 70 is above its ask"):
        digital(STRIKES, mids + 1e-3 * np.eye(15)[0], mids, 101.0)


def test_bad_quotes_are_refused():
    with pytest.raises(ValueError, match="at most 128 strikes"):
        facts.Quotes(np.arange(129), np.zeros(129))
    with pytest.raises(ValueError, match="lengths must be equal"):
        facts.Quotes([1, 2], [1])
    with pytest.raises(ValueError, match="must be numbers"):
        facts.Quotes([1, 2], [1, np.nan], [2, 2])


@pytest.mark.slow
def test_a_quantile_from_stop_loss_premiums():
    """The worst VaR is the level that a twentieth of the mass can just reach."""
    mids = black_scholes(STRIKES)
    known = FORWARD & facts.Quotes(STRIKES, mids - 0.01, mids + 0.01)
    found = dujax.worst_case(utilities.Identity(), distortions.VaR(0.95), known)
    truth = optimize.brentq(
        lambda t: by_highs(STRIKES, mids - 0.01, mids + 0.01, t) - 0.05, 100, 200
    )
    assert_solved(found, truth)


@pytest.mark.slow
def test_quotes_beside_a_variance():
    mids, x = black_scholes(STRIKES), np.union1d(np.linspace(0, 300, 3001), STRIKES)
    known = dujax.Moments(100.0, 15.1, lower=0, upper=300) & facts.Quotes(
        STRIKES, mids - 0.05, mids + 0.05
    )
    found = dujax.worst_case(utilities.StopLoss(150.0), MEAN, known)
    rows = [
        (np.maximum(x - k, 0), mid - 0.05, mid + 0.05) for k, mid in zip(STRIKES, mids, strict=True)
    ]
    rows += [(x, 100, 100), ((x - 100) ** 2, 15.1**2, 15.1**2)]
    assert_solved(found, on_a_grid(np.maximum(x - 150, 0), rows), rel=1e-4)
