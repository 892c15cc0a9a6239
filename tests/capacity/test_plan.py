import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

from dujax import Moments, capacity
from tests.capacity import oracle

MEAN, STD = 101.25, 241.59
LOAD = Moments(MEAN, STD)
EXAMPLE = capacity.Contract.example()
LEAST = {1000: 0, 500: 375.94645, 220: 869.61187, 200: 914.13913, 80: 1905.04015, 0: 2505.04015}
LOADS = np.random.default_rng(0).lognormal(4, 1.2, 500)


@pytest.mark.parametrize(("budget", "least"), LEAST.items())
def test_the_least_capacities(budget, least):
    plan = capacity.plan(LOAD, budget=budget)
    assert plan.capacity == pytest.approx(least, abs=1e-5)
    assert plan.certified
    assert plan.on_plateau == (budget in (200, 80, 0))
    assert plan.worst_case_credit <= budget + 1e-8
    cantelli = oracle.least(MEAN + STD * np.sqrt(oracle.SHARES / (1 - oracle.SHARES)), budget)
    assert plan.cantelli_capacity == pytest.approx(cantelli, abs=1e-6)
    assert plan.saving == pytest.approx(1 - least / cantelli if least else 0, abs=1e-7)


@pytest.mark.parametrize(("mean", "std", "budget"), [(100, 30, 50), (20, 400, 333), (900, 150, 10)])
def test_against_convex_programs(mean, std, budget):
    plan = capacity.plan(Moments(mean, std), budget=budget)
    assert oracle.worst_credit(mean, std, float(plan.capacity)) == pytest.approx(budget, abs=1e-4)
    assert oracle.credit(plan.ladder.levels, float(plan.capacity)) == pytest.approx(budget)


@pytest.mark.parametrize("std", np.linspace(200, 600, 9))
def test_plateaus_are_recognised_at_their_edge(std):
    """Only the 99th percentile pays here, so the edges follow from Cantelli's inequality."""
    for budget, overload in [(80, 600), (20, 200)]:
        plan = capacity.plan(Moments(MEAN, std), budget=budget)
        assert plan.capacity == pytest.approx(MEAN + std * np.sqrt(99) - overload, abs=1e-5)
        assert plan.on_plateau
        assert not capacity.plan(Moments(MEAN, std), budget=budget + 1).on_plateau


def test_a_level_on_an_edge_has_reached_it():
    # On the plateau at 200 only the 99th percentile is owed anything, and it sits on the cap.
    for reserved in np.linspace(950, 1550, 23):
        ladder = capacity.stress_ladder(LOAD, capacity=reserved)
        assert ladder.credit == pytest.approx(200)
        assert ladder.grades == ["benign", "benign", "catastrophic"]
        assert ladder.tiers.tolist() == [0, 0, 3]


@pytest.mark.parametrize(
    ("overload", "tier", "grade"),
    [
        (-1e-6, 0, "benign"),
        (0, 1, "breaching"),
        (150, 1, "breaching"),
        (200, 2, "breaching"),
        (900 - 1e-6, 3, "breaching"),
        (900, 3, "catastrophic"),
    ],
)
def test_grades_of_a_constant_load(overload, tier, grade):
    ladder = capacity.stress_ladder(Moments(0.1 + 7.7 + overload, 0.0), capacity=7.8)
    assert (ladder.tiers.tolist(), ladder.grades) == ([tier] * 3, [grade] * 3)


def test_load_per_unit_divides_the_capacity():
    plan = capacity.plan(LOAD, capacity.Contract(EXAMPLE.credit, EXAMPLE.reported, 220, 4))
    assert plan.capacity == pytest.approx(LEAST[220] / 4)
    np.testing.assert_allclose(plan.ladder.overloads, capacity.plan(LOAD).ladder.overloads)


@pytest.mark.slow
def test_gradients_in_a_batch_with_a_bad_lane():
    def total(inputs, throw=False):
        contract, means, stds = inputs
        plans = jax.vmap(lambda *m: capacity.plan(Moments(*m), contract, throw=throw))(means, stds)
        return jnp.nansum(plans.capacity), plans.capacity

    contract = eqx.tree_at(lambda contract: contract.budget, EXAMPLE, jnp.asarray(480.0))
    inputs = (contract, jnp.array([MEAN, jnp.nan]), jnp.array([STD, STD]))
    (d_contract, d_means, d_stds), capacities = jax.jit(jax.grad(total, has_aux=True))(inputs)
    assert np.isnan(capacities[1])
    assert -d_contract.budget == pytest.approx(capacity.plan(LOAD, contract).price_of_reliability)
    assert d_means[0] == pytest.approx(1)

    random = np.random.default_rng(0)
    direction = jax.tree.map(lambda x: x * random.uniform(-1, 1, x.shape), contract)
    direction = eqx.tree_at(lambda d: d.reported.weights, direction, jnp.array([1.0, -2.0, 1.0]))

    def moved(step):
        shifted = jax.tree.map(lambda x, d: x + step * d, contract, direction)
        return capacity.plan(Moments(MEAN, STD + 100 * step), shifted).capacity

    slope = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, d_contract, direction))) + 100 * d_stds[0]
    assert slope == pytest.approx(float(moved(1e-6) - moved(-1e-6)) / 2e-6, rel=1e-5)


def test_float32():
    # With these moments the worst loads are positive anyway, so the limit changes nothing.
    with jax.enable_x64(False):
        load = Moments(MEAN, STD, lower=0.0)
        plans = {budget: capacity.plan(load, budget=budget) for budget in LEAST}
    for budget, plan in plans.items():
        assert plan.capacity.dtype == np.float32
        assert float(plan.capacity) == pytest.approx(LEAST[budget], abs=0.05)


@pytest.mark.parametrize("form", [np.asarray, list, pd.Series, pl.Series, pd.DataFrame])
def test_loads_in_any_container(form):
    expected = capacity.plan(Moments(LOADS.mean(), LOADS.std()))
    assert capacity.plan(form(LOADS)).capacity == pytest.approx(expected.capacity)


def test_unknown_bins_are_left_out_and_noted():
    loads = np.where(np.arange(500) % 50 == 7, np.nan, LOADS)
    plan = capacity.plan(loads, normalize=True)
    assert plan.scale == pytest.approx(100 / np.nanmean(loads))
    assert (plan.moments.mean, plan.moments.std) == pytest.approx(
        (100, np.nanstd(loads * plan.scale))
    )
    assert any("10" in note for note in plan.notes)


def test_a_fleet():
    frame = pl.DataFrame({"east": LOADS, "west": 2 * LOADS[::-1]})
    plans = capacity.plan_fleet(frame)
    assert list(plans) == ["east", "west"]
    assert plans["west"].capacity == pytest.approx(capacity.plan(2 * LOADS).capacity)
    with pytest.raises(ValueError, match="2 series.*plan_fleet"):
        capacity.plan(frame)


def test_a_misfit_of_units_warns_only_with_the_example():
    with pytest.warns(capacity.PlanningWarning, match="--normalize") as caught:
        capacity.plan(1e4 * LOADS)
    assert caught[0].filename == __file__
    assert capacity.plan(1e4 * LOADS, EXAMPLE).capacity > 1e6


def test_the_frontier_and_its_plateaus():
    frontier = capacity.frontier(LOAD)
    found = dict(zip(frontier.budgets.round(6), frontier.capacities, strict=True))
    assert {budget: found[budget] for budget in LEAST} == pytest.approx(LEAST, abs=1e-5)
    assert np.all(np.diff(frontier.capacities) <= 0)
    assert np.all(frontier.capacities <= frontier.cantelli_capacities + 1e-6)
    assert {20, 80, 200} <= set(frontier.plateaus[:, 0].round(6))
    for credit, least, greatest in frontier.plateaus[:3]:
        around = (least - 0.5, (least + greatest) / 2, greatest, greatest + 0.5)
        before, *along, after = (oracle.worst_credit(MEAN, STD, c) for c in around)
        assert along == pytest.approx([credit, credit], abs=1e-3)
        assert before - 0.01 > credit > after + 0.01
    # A constant load at a tier's end meets a kink of the credit there, which is no plateau.
    assert capacity.frontier(Moments(100.0, 0.0)).plateaus.size == 0
    lower, middle, upper = range(3)
    near = capacity.frontier(LOAD, budgets=[300.001, 300, 299.999])
    assert near.prices[middle] == pytest.approx(
        (near.capacities[lower] - near.capacities[upper]) / 0.002
    )


@pytest.mark.parametrize(
    ("source", "keywords", "message"),
    [
        (LOAD, {"budget": -1}, "`budget` must be finite"),
        (LOAD, {"budget": np.nan}, "`budget` must be finite"),
        (LOAD, {"budget": [1, 2]}, "vmap"),
        (LOAD, {"contract": 220}, "budget=..."),
        (LOAD, {"nonnegative": True}, "lower=0"),
        (LOADS, {"confidence": 95}, "0.95"),
        (LOADS, {"num_moments": 1}, "from 2 to 6"),
        (0 * LOADS, {"normalize": True}, "mean 0"),
        (LOADS - 9, {"negatives": "keep", "nonnegative": True}, "has negative loads"),
    ],
)
def test_bad_input(source, keywords, message):
    with pytest.raises(ValueError, match=message):
        capacity.plan(source, **keywords)
