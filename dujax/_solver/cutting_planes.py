"""Minimise a Lagrangian bound over its multipliers, and find the mixture that answers it.

The bound is a maximum of linear functions, one for each path. The paths met so far are columns of
a small linear program, whose dual suggests the next multipliers within a trust region and whose
solution is a mixture of paths with the right moments. Every bound comes from the oracle itself, so
it is valid however well that program is solved.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from . import native

_KEPT_PATHS = 24
_MOST_ROUNDS = 120
_MOST_PIVOTS = 40

_SMOOTHING = 0.25
"""Queries keep this share of the best multipliers, which holds them off the edge of the domain."""

_EARLY = 0.03
"""A node that cannot be pruned is left once its bound is known to this share of its gap."""


class Column(NamedTuple):
    payoff: Float[Array, ""]
    moments: Float[Array, " order"]
    path: Int[Array, " cells"]


class Goal(NamedTuple):
    """The moments must be a mixture of `targets`, less what escapes along `ray` to earn `rate`."""

    targets: Float[Array, "targets order"]
    ray: Float[Array, " order"]
    rate: Float[Array, ""]


class Mixture(NamedTuple):
    bound: Float[Array, ""]
    multipliers: Float[Array, " order"]
    paths: Int[Array, "rows cells"]
    shares: Float[Array, " rows"]
    target_shares: Float[Array, " targets"]
    escape: Float[Array, ""]
    is_feasible: Bool[Array, ""]


class _State(NamedTuple):
    entries: Float[Array, "columns rows"]
    costs: Float[Array, " columns"]
    sizes: Float[Array, " columns"]
    """What each column was divided by."""
    paths: Int[Array, "kept cells"]
    used: Int[Array, " columns"]
    """The last round in which each column was new or in the basis."""
    basis: Int[Array, " rows"]
    amounts: Float[Array, " rows"]
    query: Float[Array, " order"]
    centre: Float[Array, " order"]
    bound: Array
    radius: Array
    done: Array
    rounds: Array


# Columns: the kept paths, a stand-in path, the ray, two trust walls for each moment, the targets.
_STAND_IN, _RAY, _WALLS = _KEPT_PATHS, _KEPT_PATHS + 1, _KEPT_PATHS + 2


def _start(goal: Goal, guess: Array, cutoff: Array, cells: int) -> _State:
    """A basis that is feasible thanks to a stand-in path too poor to stay in it."""
    order, count = len(goal.ray), len(goal.targets)
    stand_in = goal.targets[0] - 1e-7 * np.arange(1, order + 1)
    moments = jnp.vstack(
        [
            np.zeros((_KEPT_PATHS, order)),
            stand_in,
            goal.ray,
            np.eye(order),
            -np.eye(order),
            -goal.targets,
        ]
    )
    column = np.arange(len(moments))
    entries = jnp.column_stack([moments, column == _STAND_IN, column >= len(moments) - count])
    costs = jnp.where(column < _KEPT_PATHS, -1.0, 0).at[_STAND_IN].set(cutoff - 1)
    basis = np.array([*range(_WALLS, _WALLS + order), _STAND_IN, _WALLS + 2 * order])
    return _State(
        entries,
        costs.at[_RAY].set(goal.rate),
        jnp.ones(len(column)),
        jnp.zeros((_KEPT_PATHS, cells), jnp.int32),
        jnp.zeros(len(column), int),
        jnp.asarray(basis),
        jnp.zeros(order + 2),
        guess,
        guess,
        jnp.asarray(jnp.inf),
        jnp.asarray(0.3),
        jnp.asarray(False),
        jnp.asarray(0),
    )


def _simplex(entries: Array, costs: Array, basis: Array) -> tuple[Array, Array, Array]:
    """Pivot to an optimal basis. Returns it, its amounts and its duals."""

    def gains(basis: Array, inverse: Array) -> Array:
        duals = (costs[basis][:, None] * inverse).sum(0)
        is_basic = (jnp.arange(len(costs))[:, None] == basis).any(1)
        noise = 1e-13 * (1 + abs(costs) + abs(entries * duals).sum(1))
        return jnp.where(is_basic, 0, costs - (entries * duals).sum(1) - noise)

    def pivot(state: tuple[Array, ...]) -> tuple[Array, ...]:
        basis, inverse, gain, pivots = state
        entering = jnp.argmax(gain)
        direction = (inverse * entries[entering]).sum(1)
        amounts = jnp.maximum(inverse[:, -2] + inverse[:, -1], 0)
        limiting = direction > 1e-10 * abs(direction).max()
        ratios = jnp.where(limiting, (amounts + 1e-16) / direction, jnp.inf)
        leaving = jnp.arange(len(basis)) == jnp.argmin(ratios)
        row = (leaving[:, None] * inverse).sum(0) / (leaving * direction).sum()
        moved = jnp.where(leaving[:, None], row, inverse - direction[:, None] * row)
        basis = jnp.where(leaving & limiting, entering, basis)
        inverse = jnp.where(limiting.any(), moved, inverse)
        return basis, inverse, gains(basis, inverse) * limiting.any(), pivots + 1

    inverse = jnp.linalg.inv(entries[basis].T)
    basis, inverse, _, _ = native.while_loop(
        lambda state: (state[2].max() > 0) & (state[3] < _MOST_PIVOTS),
        pivot,
        (basis, inverse, gains(basis, inverse), jnp.asarray(0)),
        entries.size,
    )
    return basis, inverse[:, -2] + inverse[:, -1], (costs[basis][:, None] * inverse).sum(0)


def _is_artificial(basis: Array, order: int) -> Array:
    return (basis == _STAND_IN) | ((basis >= _WALLS) & (basis < _WALLS + 2 * order))


def minimise(
    oracle: Callable[[Array], tuple[Array, Column]],
    goal: Goal,
    guesses: Float[Array, "2 order"],
    cutoff: Array,
    tolerance: Array,
    cells: int,
) -> Mixture:
    """Stop as soon as the bound is at most `cutoff`, or is clearly going to stay above it."""
    order = len(goal.ray)

    def allowed(multipliers: Array) -> Array:
        """Pushed just inside the multipliers at which nothing gains by escaping."""
        short = goal.rate + 1e-12 * (1 + abs(goal.rate)) - goal.ray @ multipliers
        return multipliers + jnp.maximum(short, 0) * goal.ray

    def advance(state: _State) -> _State:
        best, column = oracle(state.query)
        bound = best + (goal.targets * state.query).sum(1).max()
        better = bound < state.bound
        centre, bound = jnp.where(better, state.query, state.centre), jnp.fmin(bound, state.bound)
        state = _with_column(state, column)
        widths = state.radius * (
            abs(centre) + 0.2 * abs(centre).max() + 0.02 * 0.3 ** np.arange(order)
        )
        walls = jnp.concatenate([centre - widths, -centre - widths])
        costs = lax.dynamic_update_slice(state.costs, walls, (_WALLS,))
        basis, amounts, duals = _simplex(state.entries, costs, state.basis)

        walled = (_is_artificial(basis, order) & (basis != _STAND_IN) & (amounts > 1e-11)).any()
        gap = bound - costs[basis] @ amounts
        close = gap <= jnp.maximum(tolerance / 4, _EARLY * jnp.minimum(bound - cutoff, 1e-2))
        query = allowed(_SMOOTHING * centre + (1 - _SMOOTHING) * duals[:order])
        return state._replace(
            costs=costs,
            used=state.used.at[basis].set(state.rounds + 2),
            basis=basis,
            amounts=amounts,
            query=jnp.where(state.rounds == 0, allowed(guesses[1]), query),
            centre=centre,
            bound=bound,
            radius=state.radius
            * jnp.where(walled & (close | (better & (state.rounds > 1))), 2.5, 1),
            done=(bound <= cutoff) | (close & ~walled) | ~jnp.isfinite(query).all(),
            rounds=state.rounds + 1,
        )

    state = lax.while_loop(
        lambda state: ~state.done & (state.rounds < _MOST_ROUNDS),
        advance,
        _start(goal, allowed(guesses[0]), cutoff, cells),
    )
    amounts = jnp.zeros_like(state.costs).at[state.basis].set(jnp.maximum(state.amounts, 0))
    is_path = state.basis < _KEPT_PATHS
    return Mixture(
        state.bound,
        state.centre,
        state.paths[jnp.where(is_path, state.basis, 0)],
        jnp.where(is_path, (amounts / state.sizes)[state.basis], 0),
        amounts[_WALLS + 2 * order :],
        amounts[_RAY],
        (jnp.where(_is_artificial(state.basis, order), state.amounts, 0) < 1e-6).all(),
    )


def _with_column(state: _State, column: Column) -> _State:
    """Replace the path that has been out of the basis longest."""
    slot = jnp.argmin(state.used[:_KEPT_PATHS])
    size = jnp.maximum(1, abs(column.moments).max())
    entries = jnp.append(column.moments, np.array([1.0, 0.0])) / size
    return state._replace(
        entries=state.entries.at[slot].set(entries),
        costs=state.costs.at[slot].set(column.payoff / size),
        sizes=state.sizes.at[slot].set(size),
        paths=state.paths.at[slot].set(column.path),
        used=state.used.at[slot].set(state.rounds + 1),
    )
