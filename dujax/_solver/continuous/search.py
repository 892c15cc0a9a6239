"""Choose the kind of path, solve the dual with it, and look nearer if mass escapes."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._jax.batches import one_by_one
from ..._jax.kernels import while_loop
from ..arrays import at, pick
from ..dual.escapes import escaping, reaches_of
from ..dual.incumbents import TIE
from ..staircase import Staircase
from ..tables import HUGE, Cells, Found, Incumbent, Tables
from ..tuning import ContinuousDual
from . import law, runs, smooth
from .planes import Solved

Solve = Callable[[Tables, Array, Array, Array], tuple[Solved, Staircase]]
"""From the farthest level, the least value of interest and a first query, to the best mixture."""


class _State(NamedTuple):
    best: Solved
    bulk: Float[Array, ""]
    """The farthest level of its law that is no escape."""
    attempt: Array


def search(tables: Tables) -> Found:
    return _by_cells(tables) if tables.sums is None else _by_runs(tables)


def _by_runs(tables: Tables) -> Found:
    """The law is built apart from the value, so a caller who does not read it skips that."""
    masses = tables.cells.masses
    outer = Cells(*(part[..., :: len(masses) - 1] for part in tables.cells))
    brief = eqx.tree_at(lambda own: own.cells, tables, outer)
    best = one_by_one(functools.partial(_nearest, runs.solve), brief)
    value = jnp.where(best.value > -jnp.inf, runs.true_value(brief, best.paths), -jnp.inf)

    shares, (cells, weights) = best.paths.shares[:, None], _samples(tables)
    size = _size(tables, value, shares * weights, runs.levels_of(brief, best.paths, cells))
    levels = runs.levels_of(brief, best.paths, jnp.arange(len(masses), dtype=jnp.int32))
    found = law.in_order(tables, Staircase(shares * masses, levels))
    return Found(Incumbent(found, best.multipliers, value, size, jnp.zeros((), bool)), best.bound)


def _by_cells(tables: Tables) -> Found:
    def solve(tables: Tables) -> Found:
        best = _nearest(smooth.solve, tables)
        masses, levels = best.paths
        shares, (cells, weights) = masses.sum(1, keepdims=True), _samples(tables)
        size = _size(tables, best.value, shares * weights, at(levels, cells, 1))

        spare = 0, law.room(*masses.shape) - len(masses[0])
        single = Staircase(jnp.pad(masses[0], spare), jnp.pad(levels[0], spare, "edge"))
        is_single = ~shares[1:].any() & (jnp.diff(levels[0]) >= 0).all()
        found = lax.cond(is_single, lambda: single, lambda: law.in_order(tables, best.paths))
        is_stationary = jnp.zeros((), bool)
        return Found(
            Incumbent(found, best.multipliers, best.value, size, is_stationary), best.bound
        )

    return one_by_one(solve, tables)


def _nearest(solve: Solve, tables: Tables) -> Solved:
    """The best mixture. If mass escapes, a nearer one that does as well is sought."""
    reaches = reaches_of(tables)
    solve = jax.jit(functools.partial(solve))  # Finding its types then costs no second trace.

    def attempt(state: _State) -> _State:
        known, is_first = state.best, state.attempt == 0
        reach = jnp.where(is_first, jnp.inf, at(reaches, state.attempt) * state.bulk)
        tie = 10 * TIE * jnp.clip(abs(known.value), tables.accuracy.least_size, HUGE)
        floor = jnp.maximum(known.value - tie, -HUGE)
        floor = jnp.where(tables.accuracy.max_steps < 0, jnp.inf, floor)
        found, steps = solve(tables, reach, floor, known.multipliers)
        # A reach limits the levels, so only the first attempt's bound holds, with its multipliers.
        proof = known.bound, jnp.where(known.bound < HUGE, known.multipliers, found.multipliers)
        bound, multipliers = pick(is_first, (found.bound, found.multipliers), proof)
        found = found._replace(bound=bound, multipliers=multipliers)
        escapes, bulk = escaping(tables, steps)

        is_taken = is_first | (found.value >= floor)
        goes_on = ~is_taken | escapes.any() & (abs(found.value) < HUGE)
        # With no finite bound the search may not have met a law at all, though near ones exist.
        goes_on |= (found.value == -jnp.inf) & (found.bound >= HUGE) & (floor < jnp.inf)
        best, bulk = pick(is_taken, (found, bulk), (known, state.bulk))
        return _State(best, bulk, jnp.where(goes_on, state.attempt + 1, len(reaches)))

    nothing = jnp.full((), -jnp.inf, float)
    types = jax.eval_shape(solve, tables, nothing, nothing, tables.guess)[0]
    none = jax.tree.map(jnp.zeros_like, types)._replace(value=nothing, multipliers=tables.guess)
    first = _State(none, jnp.ones(()), jnp.int32(0))
    return while_loop(lambda state: state.attempt < len(reaches), attempt, first).best


def _samples(tables: Tables) -> tuple[Array, Array]:
    """The cells between the blocks, each with the weight of the lighter block beside it."""
    weights = tables.cells.weights
    width = len(weights) // ContinuousDual.BLOCKS
    blocks = weights[: ContinuousDual.BLOCKS * width].reshape(ContinuousDual.BLOCKS, width).sum(1)
    cells = jnp.asarray(width * np.arange(1, ContinuousDual.BLOCKS, dtype=np.int32))
    return cells, jnp.minimum(blocks[:-1], blocks[1:])


def _size(tables: Tables, value: Array, weights: Array, levels: Array) -> Float[Array, ""]:
    """At most what `Tables.size` would give, from the value and a monotone payoff's samples."""
    baselines, payoffs = tables.accuracy.baselines, tables.evaluate(levels.ravel())[0]
    sampled = (weights.ravel() * abs(payoffs - baselines[:, None])).sum(1)
    sizes = jnp.maximum(sampled, jnp.where(value > -jnp.inf, abs(value - baselines), 0))
    return jnp.maximum(jnp.maximum(sizes.min(), 1e-8 * sizes.max()), tables.accuracy.least_size)
