"""Contracts with steps, and with a last tier that has no end."""

import json
from itertools import product
from pathlib import Path

import jax
import numpy as np
import pytest

from dujax import Moments, capacity
from dujax._jax.promotion import standard_promotion
from dujax.capacity._arrays import floats
from dujax.capacity._contract import as_contract
from dujax.capacity._robust import least_robust
from dujax.capacity._starter import starter_contract
from dujax.capacity._tables import levels_table
from dujax.distortions import Percentiles
from dujax.utilities import Steps, StopLoss

LOAD = Moments(100.0, 50.0)
STEPS = Steps([0, 50, 200], [10, 15, 75])
HIGHEST = 100 + 50 * np.sqrt(99)
MIXED_FILE = Path(__file__).with_name("contract-v2.toml")


def stepped(budget=15, load_per_unit=1):
    return capacity.Contract(STEPS, Percentiles([0.99], [1]), budget, load_per_unit)


def mixed_credit(overloads):
    """The credit of `MIXED_FILE` for each overload."""
    tiers = 0.5 * (np.clip(overloads, 20, 60) - 20) + 0.25 * np.maximum(overloads - 300, 0)
    return tiers + 10 * (overloads > 0) + 15 * (overloads > 40)


def mixed_worst(reserved):
    """On a fine grid of the 90th percentile, with the 99th as high as the variance then allows."""
    edges = (2 * reserved + np.array([0, 40, 60]) + 1e-9 - 100) / 50
    low = np.append(np.linspace(-0.11, 3, 200_001), edges[(edges > -0.11) & (edges < 3)])
    # The rest of the mass balances the mean: (0.09 low + 0.01 high)² / 0.9 is its share.
    a, b, c = 0.01 + 0.01**2 / 0.9, 0.001 * low, 0.099 * low**2 - 1
    high = (np.sqrt(b**2 - a * c) - b) / a
    overloads = 100 + 50 * np.array([low, high]) - 2 * reserved
    return np.max([0.6, 0.4] @ mixed_credit(overloads))


@pytest.mark.parametrize(
    ("budget", "tolerated", "owed"),
    [(0, 0, 0), (9.99, 0, 0), (10, 50, 10), (15, 50, 10), (25, 200, 25), (99, 200, 25)],
)
def test_one_percentile_is_held_at_the_first_step_over_budget(budget, tolerated, owed):
    plan = capacity.plan(LOAD, stepped(budget))
    assert plan.capacity == pytest.approx(HIGHEST - tolerated, rel=1e-9)
    assert plan.certified and plan.within_budget and plan.price_of_reliability == 0
    assert (plan.worst_case_credit, *plan.ladder.credits) == pytest.approx((owed, owed))
    assert plan.ladder.grades == ["breaching" if owed else "benign"]


@pytest.mark.parametrize(
    ("reserved", "owed", "steps", "grade"),
    [(300, 100, 3, "catastrophic"), (547.49, 25, 2, "breaching"), (600, 0, 0, "benign")],
)
def test_a_level_on_a_step_has_passed_it(reserved, owed, steps, grade):
    ladder = capacity.stress_ladder(LOAD, stepped(), capacity=reserved)
    assert (ladder.credit, *ladder.credits) == pytest.approx((owed, owed))
    assert (ladder.steps.tolist(), ladder.grades) == ([steps], [grade])


def test_a_step_that_a_percentile_can_only_touch_is_not_passed():
    """The 90th percentile is at most 250, which is what a capacity of 125 serves."""
    ladder = capacity.stress_ladder(LOAD, MIXED_FILE, capacity=125)
    assert ladder.credit == pytest.approx(mixed_worst(125 + 1e-6), abs=1e-3)
    assert ladder.certified and ladder.steps.tolist() == [0, 2]


def test_the_other_questions_with_steps():
    assert capacity.plan(LOAD, stepped(load_per_unit=40), whole_units=True).capacity == 14
    assert capacity.plan(Moments(170.0, 0.0), stepped(15, 40), whole_units=True).capacity == 3
    edges = {HIGHEST: 0, HIGHEST - 50: 10, HIGHEST - 200: 25, 0: 100}
    for cost in (0.05, 0.15, 0.19):
        best = min(edges, key=lambda reserved: cost * reserved + edges[reserved])
        assert capacity.plan(LOAD, stepped(), unit_cost=cost).capacity == pytest.approx(best)
    plateaus = [(10, HIGHEST - 50, HIGHEST), (25, HIGHEST - 200, HIGHEST - 50)]
    expected = [*plateaus, (100, 0, HIGHEST - 200)]
    np.testing.assert_allclose(capacity.frontier(LOAD, stepped()).plateaus, expected, rtol=1e-8)


def test_a_small_step_below_a_large_one_has_its_plateau():
    contract = capacity.Contract(Steps([0, 50, 200], [1, 999, 1]), Percentiles([0.99], [1]), 5)
    first = capacity.frontier(LOAD, contract).plateaus[0]
    np.testing.assert_allclose(first, [1, HIGHEST - 50, HIGHEST], rtol=1e-8)


@pytest.mark.slow
def test_the_derivatives_on_a_ceiling_a_slope_and_a_step():
    contract = capacity.Contract.from_toml(MIXED_FILE)

    @standard_promotion
    def least(moments, budget):
        return least_robust(*floats((as_contract(contract, budget), moments))).capacity

    slopes = jax.jit(jax.grad(least))
    on_ceiling, on_slope, on_step = (slopes(LOAD, budget) for budget in (0.0, 60.0, 30.0))
    assert (on_ceiling.mean, on_ceiling.std) == pytest.approx((0.5, np.sqrt(99) / 2))
    change = least(Moments(100.0, 50.01), 60.0) - least(Moments(100.0, 49.99), 60.0)
    assert on_slope.std == pytest.approx(float(change) / 0.02, rel=1e-4)
    assert least(LOAD, 30.0) == pytest.approx(105)
    change = least(Moments(100.0, 50.01), 30.0) - least(Moments(100.0, 49.99), 30.0)
    assert (on_step.mean, on_step.std) == pytest.approx((0.5, float(change) / 0.02), rel=1e-4)


def test_the_second_format_opens():
    contract = capacity.Contract.from_toml(MIXED_FILE)
    overloads = np.linspace(-10, 1e4, 1002)
    np.testing.assert_allclose(contract.credit(overloads), mixed_credit(overloads))
    record = json.loads(json.dumps(capacity.plan(LOAD, contract).to_dict(), allow_nan=False))
    assert record["contract"]["tiers"][1] == {"start": 300, "end": None, "rate": 0.25}
    assert record["contract"]["steps"] == [{"above": 0, "credit": 10}, {"above": 40, "credit": 15}]


@pytest.mark.parametrize("budget", [0, 5, 11, 17, 20, 22, 24.5, 30, 40, 60])
def test_steps_beside_tiers(budget):
    plan = capacity.plan(LOAD, MIXED_FILE, budget=budget)
    reserved = float(plan.capacity)
    assert mixed_worst(reserved + 1e-6) <= budget + 1e-6 < mixed_worst(reserved - 0.01)
    assert plan.certified and plan.worst_case_credit <= budget + 1e-7
    assert np.dot([0.6, 0.4], plan.ladder.credits) == pytest.approx(float(plan.worst_case_credit))
    assert "catastrophic" not in plan.ladder.grades


def test_the_cheapest_with_steps_beside_tiers():
    grid = np.linspace(0, 300, 151)
    credits = np.array([mixed_worst(reserved) for reserved in grid])
    for cost in (0.1, 0.2, 0.5):
        plan = capacity.plan(LOAD, MIXED_FILE, unit_cost=cost).to_dict()
        assert plan["total_cost"] <= np.min(cost * grid + credits) + 1e-3
        assert plan["worst_case_credit"] == pytest.approx(
            mixed_worst(plan["capacity"] + 1e-6), abs=1e-3
        )


def test_the_rules_with_known_percentiles_stop_at_steps():
    days = capacity.synthetic_trace(6, seed=1).known().reshape(6, -1)
    contract = capacity.Contract.from_toml(MIXED_FILE)
    levels = np.quantile(days, [0.9, 0.99], axis=1, method="inverted_cdf").T
    budgets = np.arange(0.0, 70, 1.5)
    table = levels_table(contract, budgets, levels)
    for (row, budget), day in product(enumerate(budgets), range(6)):
        reserved = table[row, day]
        enough, less = (
            [0.6, 0.4] @ mixed_credit(levels[day] - 2 * (reserved + step)) for step in (1e-9, -1e-6)
        )
        assert enough <= budget + 1e-9 and (less > budget or reserved == 0)


@pytest.mark.parametrize(
    ("credit", "message"),
    [
        (Steps([0], [-1]), "`heights` must be finite and at least 0"),
        (-1 * StopLoss(0), "`rates` must be finite and at least 0"),
        (Steps([0], [1], inclusive=True), "not `inclusive`"),
        (STEPS + 5, "or a sum of these"),
    ],
)
def test_a_credit_that_is_no_contract(credit, message):
    with pytest.raises(ValueError, match=message):
        capacity.Contract(credit, Percentiles([0.99], [1]), 15)


RANDOM = np.random.default_rng(0)
SERIES = {
    "tiny": 1e-9 * RANDOM.lognormal(0, 1, 200),
    "huge": 1e17 * RANDOM.lognormal(0, 1, 200),
    "steady": 5000 + RANDOM.random(200),
    "one burst": np.append(np.zeros(199), 1e6),
}


@pytest.mark.parametrize("names", [*([name] for name in SERIES), list(SERIES)], ids=str)
def test_a_starter_contract_plans_above_the_mean(tmp_path, names):
    trace = capacity.Trace({name: SERIES[name] for name in names}, description="a\n[[tiers]]\x1b")
    (path := tmp_path / "contract.toml").write_text(starter_contract(trace))
    for name, plan in capacity.plan_fleet(trace, path).items():
        mean, std = SERIES[name].mean(), SERIES[name].std()
        assert mean + 3.8 * std < plan.capacity < mean + 4.4 * std


def test_a_starter_contract_serves_a_constant_load(tmp_path):
    trace = capacity.Trace({"flat": np.full(50, 0.7), "idle": np.zeros(50)})
    (path := tmp_path / "contract.toml").write_text(starter_contract(trace))
    plans = capacity.plan_fleet(trace, path)
    assert [plan.capacity for plan in plans.values()] == pytest.approx([0.7, 0])
