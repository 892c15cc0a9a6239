"""Planning with more than two point moments, and with solves that are not certified."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dujax
from dujax import capacity
from dujax._cli import arguments, commands
from dujax.capacity._series import Estimator
from tests.capacity import oracle

pytestmark = pytest.mark.slow

TRACE = capacity.synthetic_trace(12, seed=3)
LOADS = TRACE.known()


def test_nonnegative_loads_need_less():
    words = [
        "capacity",
        "--mean",
        "100",
        "--std",
        "500",
        "--nonnegative",
        "--budget",
        "600",
        "--json",
    ]
    with jax.enable_x64(False):  # The float32 test has the same compilation.
        plan = json.loads(commands.run(arguments.parse(words)))
    assert plan["certified"] and plan["assumptions"] == {"lower": 0}
    assert oracle.worst_credit(100, 500, plan["capacity"], 0) == pytest.approx(600, abs=0.01)
    assert oracle.worst_credit(100, 500, plan["capacity"]) > 700


def test_four_moments_put_the_highest_percentile_where_markov_does():
    """The most mass at or beyond a far level is the Christoffel function of the moments there."""
    result = capacity.backtest(TRACE, budget=0, window=11, num_moments=4)
    assert result.planning_budgets.tolist() == [0] and result.certified.all()
    robust, cantelli = (result.rules[rule].whole_trace_capacity for rule in ("robust", "cantelli"))
    powers = np.vander((np.append(LOADS, robust) - LOADS.mean()) / LOADS.std(), 3)
    gram = powers[:-1].T @ powers[:-1] / len(LOADS)
    assert 1 / (powers[-1] @ np.linalg.solve(gram, powers[-1])) == pytest.approx(0.01, rel=1e-4)
    assert robust < cantelli


def test_the_estimator_takes_what_it_is_asked_for():
    moments = Estimator(nonnegative=True, num_moments=5, confidence=0.9)(LOADS, TRACE.step)
    scores = (LOADS - LOADS.mean()) / LOADS.std()
    shape = [moments.skewness, moments.kurtosis, *moments.higher]
    np.testing.assert_allclose(shape, [np.mean(scores**power) for power in (3, 4, 5)])
    assert moments.lower == 0
    assert moments.mean[0] < LOADS.mean() < moments.mean[1]
    assert moments.std[0] < LOADS.std() < moments.std[1]


@pytest.mark.parametrize(("tiers", "reach"), [(1, 2.0), (2, np.inf)])
def test_an_uncertified_solve_is_planned_against_a_bound(monkeypatch, tiers, reach):
    """The mock finds only the mean, and proves that the percentile is within `reach` deviations."""

    def uncertified(credit, reported, moments, **_):
        level = moments.mean + reach * moments.std
        bound = credit(level) if np.isfinite(reach) else jnp.asarray(np.inf)
        law = dujax.Law(jnp.ones(1), moments.mean[None])
        return dujax.Solution(credit(moments.mean), bound, jnp.array(False), law, *[None] * 3)

    # No other test has a contract of these shapes, so none meets the mock's compilation.
    monkeypatch.setattr("dujax._solver.api.worst_case", uncertified)
    credit = dujax.utilities.TieredCredit([0, 500][:tiers], [100, 600][:tiers], [1, 1][:tiers])
    contract = capacity.Contract(credit, dujax.distortions.Percentiles([0.9], [1]), budget=30)
    # Cantelli's inequality puts the 90th percentile within 3 deviations.
    safe = LOADS.mean() + min(reach, 3) * LOADS.std() - 30

    plan = capacity.plan(TRACE, contract)
    assert float(plan.capacity) == pytest.approx(safe) and not plan.certified
    assert "not certified" in str(plan) and "at most 30" in str(plan)
    if tiers == 1:
        result = capacity.backtest(TRACE, contract, window=9, planning_budgets=[30])
        assert result.rules["robust"].whole_trace_capacity == pytest.approx(safe)
        assert not result.certified.any() and "On 3 of the days" in str(result)
    else:
        # A lane with no capacity is NaN, and spoils no gradient of the contract that it shares.
        def owed(terms, reserved):
            ladder = capacity.stress_ladder(plan.moments, terms, capacity=reserved, throw=False)
            return ladder.credit + ladder.overloads.sum()

        def total(terms):
            lanes = jax.vmap(owed, (None, 0))(terms, jnp.array([safe, jnp.nan, -1.0]))
            return jnp.nansum(lanes), lanes

        gradient, lanes = jax.jit(jax.grad(total, has_aux=True))(contract)
        assert np.isnan(lanes).tolist() == [False, True, True]
        assert gradient.load_per_unit == pytest.approx(-2 * safe)
