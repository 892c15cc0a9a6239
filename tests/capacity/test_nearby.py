"""Planning for the loads within a Wasserstein ball of the trace."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
from scipy import optimize

from dujax import capacity, distortions, facts, utilities
from dujax.capacity import _frontier, _nearby
from dujax.capacity._sets import ceilings
from tests.capacity import oracle

TRACE = capacity.synthetic_trace(12, seed=3)
LOADS = TRACE.known()
DAYS = LOADS.reshape(12, -1)
EXAMPLE = capacity.Contract.example()


def distance(day, days):
    """The whole has a multiple of the day's loads, so their sorted values pair off."""
    gaps = np.repeat(np.sort(day), len(days)) - np.sort(days.ravel())
    return np.sqrt(np.mean(gaps**2))


def typical(days):
    return np.median([distance(day, days) for day in days])


def cost(loads, levels, order=2):
    """What it takes of radius^order to raise the example's three percentiles to these levels."""
    ends = np.arange(len(loads) + 1) / len(loads)
    masses = np.diff(
        np.clip(ends, oracle.SHARES[:, None], np.append(oracle.SHARES[1:], 1)[:, None])
    )
    floors = np.maximum.accumulate(levels)[:, None]
    return np.sum(masses * np.maximum(floors - np.sort(loads), 0) ** order)


def worst_credit(loads, radius, reserved):
    """The best of one convex program for each way to give the percentiles a tier, or none."""
    best, start = 0.0, oracle.levels("empirical", loads) / 100
    for tiers in map(np.array, combinations_with_replacement(range(-1, 3), 3)):
        gains = np.where(tiers < 0, 0, oracle.WEIGHTS * oracle.RATES[tiers])
        tops = (np.where(tiers < 0, 0, oracle.ENDS[tiers]) + reserved) / 100
        found = optimize.minimize(
            lambda x, gains=gains: -gains @ x,
            np.minimum(start, tops),
            bounds=[(0, top) for top in tops],
            constraints=[
                {"type": "ineq", "fun": lambda x: 1 - cost(loads, 100 * x) / radius**2},
                {"type": "ineq", "fun": np.diff},
            ],
            method="SLSQP",
            options={"ftol": 1e-12},
        )
        if cost(loads, 100 * found.x) <= radius**2 * (1 + 1e-7):
            best = max(best, oracle.credit(100 * found.x, reserved))
    return best


@pytest.mark.slow
@pytest.mark.parametrize(("radius", "budget"), [(10, 220), (60, 150), (60, 300), (200, 50)])
def test_a_radius_against_convex_programs(radius, budget):
    plan = capacity.plan(TRACE, radius=radius, budget=budget)
    assert plan.certified and plan.to_dict()["assumptions"] == {"radius": radius}
    assert worst_credit(LOADS, radius, float(plan.capacity)) == pytest.approx(budget, abs=1e-3)
    assert cost(LOADS, np.asarray(plan.ladder.levels)) <= radius**2 * (1 + 1e-6)
    assert f"Wasserstein distance of {radius}" in str(plan)


def test_a_radius_of_zero_plans_for_the_trace_itself():
    least = oracle.least(oracle.levels("empirical", LOADS), 220)
    assert capacity.plan(TRACE, radius=0).capacity == pytest.approx(least)


def test_auto_is_the_median_distance_of_the_days(monkeypatch):
    monkeypatch.setattr(_frontier, "_LADDERS", 4)
    plan = capacity.plan(TRACE, radius="auto")
    assert plan.moments.radius == pytest.approx(typical(DAYS))
    assert (plan.mean, plan.std) == pytest.approx((100, LOADS.std()))
    frontier = capacity.frontier(plan.moments, budgets=[220])
    assert frontier.capacities[0] == pytest.approx(float(plan.capacity))
    assert frontier.cantelli_capacities[0] == pytest.approx(float(plan.cantelli_capacity))


def test_days_of_any_length_have_the_solvers_distance():
    day = np.where(np.arange(288) % 7, DAYS[0], np.nan)
    expected = facts.wasserstein_distance(day[~np.isnan(day)], LOADS[:1001])
    assert _nearby.median_distance(day[None], LOADS[:1001]) == pytest.approx(float(expected))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("radius", [0.01, 5, 400])
def test_a_ceiling_spends_the_whole_radius_on_one_percentile(order, radius):
    loads = np.round(LOADS[:1000], -1)
    for place, level in enumerate(ceilings(EXAMPLE, facts.Wasserstein(loads, radius, order))):
        levels = np.where(np.arange(3) == place, level, 0)
        assert cost(loads, levels, order) == pytest.approx(radius**order)


def test_the_nearby_rule():
    days = DAYS.copy()
    options = {"bin": "5m", "window": 3, "planning_budgets": [80]}
    result = capacity.backtest(days.ravel(), **options)
    nearby = result.rules["nearby"]
    windows = {nearby.capacities[0]: days[:3], nearby.next_capacity[()]: days[-3:]}
    for reserved, past in (windows | {nearby.whole_trace_capacity[()]: days}).items():
        assert worst_credit(past.ravel(), typical(past), reserved) == pytest.approx(220, abs=1e-3)
    curves = {rule: curve.capacities for rule, curve in result.frontier.items()}
    assert np.all(curves["nearby"] >= curves["empirical"]) and result.certified.all()

    days[4, :9] = np.nan
    gapped = capacity.backtest(days.ravel(), **options, coverage=0.9, radius=25)
    known = days[2:5][~np.isnan(days[2:5])]
    reserved = gapped.frontier["nearby"].capacities[0, 2]
    assert worst_credit(known, 25, reserved) == pytest.approx(80, abs=1e-3)


def test_only_given_budgets_are_searched_in_a_ball():
    result = capacity.backtest(TRACE, window=9)
    assert set(result.rules) - set(result.frontier) == {"nearby"} and "--budgets" in str(result)
    own = capacity.plan(TRACE, radius="auto").capacity
    assert result.rules["nearby"].whole_trace_capacity == pytest.approx(float(own))


def test_one_percentile_takes_the_whole_radius():
    steps = utilities.Steps([0, 50, 200], [10, 15, 75])
    contract = capacity.Contract(steps, distortions.Percentiles([0.99], [1]), budget=15)
    result = capacity.backtest(TRACE, contract, window=9, radius=30)
    level = optimize.brentq(lambda x: cost(LOADS, [0, 0, x]) - 30**2, 0, 1e4)
    tolerated = np.array([0, 50, 200, level])[np.digitize(result.planning_budgets, [10, 25, 100])]
    np.testing.assert_allclose(result.frontier["nearby"].whole_trace_capacity, level - tolerated)


@pytest.mark.parametrize(
    ("source", "keywords", "message"),
    [
        (TRACE, {"radius": -1}, "'auto' or a number of 0 or more"),
        (TRACE, {"radius": "big"}, "'auto' or a number"),
        (TRACE, {"radius": 5, "num_moments": 4}, "takes the place of moments"),
        (DAYS[0], {"radius": "auto", "bin": "5m"}, "1 complete day, but --radius auto compares"),
        (LOADS, {"radius": "auto"}, "no times"),
        (np.linspace(0, 200, 300_000), {"radius": 1}, "wider bins"),
    ],
)
def test_bad_input(source, keywords, message):
    with pytest.raises(ValueError, match=message):
        capacity.plan(source, **keywords)
