"""Decisions with a worst case inside, against formulas, CVXPY and a dense sweep.

Where the search is the point, the worst case is its closed form, which compiles far sooner.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import dujax
from dujax import Box, Moments, Simplex, distortions, least_decision, minimize, utilities

HOLDING, BACKORDER = 1.0, 4.0


def newsvendor(order, demand):
    """Scarf's worst shortfall, which is linear in an order near the lower limit."""
    mean, std, lower = demand
    above, square = mean - lower, (mean - lower) ** 2 + std**2
    free = (jnp.hypot(std, order - mean) - (order - mean)) / 2
    short = jnp.where(
        order - lower < square / (2 * above), above - (order - lower) * above**2 / square, free
    )
    return HOLDING * (order - mean + short) + BACKORDER * short


def test_scarfs_order_quantity():
    # A limit far below every level of the extremal law is no limit, and shares the compilation.
    mean, stds, lowers = 100.0, np.array([30.0, 250, 30, 250]), np.array([-1e6, -1e6, 0, 0])
    ratio = np.sqrt(BACKORDER / HOLDING)
    orders = mean + stds / 2 * (ratio - 1 / ratio)
    costs = stds * np.sqrt(HOLDING * BACKORDER)
    # Scarf's rule: order nothing once the coefficient of variation exceeds the ratio.
    orders[3], costs[3] = 0, BACKORDER * mean

    def solve(std, lower):
        args = ((mean, std, lower),)
        return minimize(newsvendor, 60.0, optax.adam(10.0), constraints=Box(0), args=args)

    found = jax.vmap(solve)(stds, lowers)
    assert found.converged.all()
    np.testing.assert_allclose(found.value, costs, rtol=1e-7)
    np.testing.assert_allclose(found.decision, orders, rtol=1e-3, atol=1e-6)


def test_worst_case_cvar_portfolio_against_cvxpy():
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(6, 6)) / 10
    mean, covariance, level = rng.normal(size=6) / 5, factor.T @ factor, 0.95

    def risk(weights):
        loss = Moments.from_portfolio(mean, covariance, weights)
        return loss.mean + np.sqrt(level / (1 - level)) * loss.std

    weights = cp.Variable(6, nonneg=True)
    cone = mean @ weights + np.sqrt(level / (1 - level)) * cp.norm(factor @ weights)
    least = cp.Problem(cp.Minimize(cone), [cp.sum(weights) == 1]).solve(solver=cp.CLARABEL)
    assert weights.value.min() < 1e-6, "a constraint should bind"

    found = minimize(risk, np.full(6, 1 / 6), constraints=Simplex())
    assert found.converged
    assert found.value == pytest.approx(least, abs=1e-7)
    np.testing.assert_allclose(found.decision, weights.value, atol=1e-3)


def credit(capacity):
    tiers = utilities.TieredCredit([0, 200, 600], [100, 400, 900], [1, 1.5, 2])
    reported = distortions.Percentiles([0.90, 0.95, 0.99], [0.5, 0.3, 0.2])
    return dujax.worst_case(tiers.shift(capacity), reported, Moments(101.25, 241.59)).value


@pytest.mark.slow
def test_capacity_against_credit_matches_a_dense_sweep():
    capacities = np.linspace(0, 3000, 6001)
    credits = dujax.sweep(credit, {"capacity": capacities})["value"]

    def total(capacity, price):
        return price * capacity + credit(capacity)

    starts, optimizer = np.linspace(100, 2900, 8), optax.adam(20.0)
    for price in (0.05, 0.3, 0.0):
        options = {"constraints": Box(0, 3000), "args": (price,), "multistart": True}
        found = minimize(total, starts, optimizer, **options)
        dense = price * capacities + credits
        assert dense.min() - 0.5 <= found.value <= dense.min() + 1e-4
        if price:
            assert found.converged
            assert found.decision == pytest.approx(capacities[dense.argmin()], abs=0.5)
    # With free capacity, every start ends where the credit is flat.
    assert (found.starts.result == dujax.Minimum.RESULTS.plateau).all()


@pytest.mark.slow
def test_least_capacities_and_their_derivative():
    def capacity(budget):
        found = least_decision(credit, budget)
        return found.decision, found

    budgets = np.array([1000.0, 500, 220, 200, 80, 0])
    slopes, found = jax.jit(jax.vmap(jax.grad(capacity, has_aux=True)))(budgets)
    expected = [0, 375.94645, 869.61187, 914.13913, 1905.04015, 2505.04015]
    np.testing.assert_allclose(found.decision, expected, atol=1e-5)
    assert found.on_plateau.tolist() == [False, False, False, True, True, True]
    np.testing.assert_allclose(slopes, found.price)
    # Only the 99th percentile, of weight 0.2, earns credit there: at rates 2 and 1.5, 1 in turn.
    np.testing.assert_allclose(slopes[4:], [-1 / (0.2 * 2), -1 / (0.2 * 1)], rtol=1e-8)
