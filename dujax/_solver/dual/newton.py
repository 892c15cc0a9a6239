"""Newton's method on a mixture of paths, which gives the multipliers exactly if the order is idle.

At the optimum every path in the mixture has the same Lagrangian, each of its free levels is at a
summit of that, and the mixture meets the constraints. Newton's method moves the levels, the shares
and the multipliers towards this. The Hessian is diagonal in the levels, which leaves a small system
in the rest. Every iterate is judged, and the best is kept, so a failure here costs only time.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..arrays import at, just_below, solve, total
from ..plumbing.kernels import one_kernel, while_loop
from ..staircase import Staircase
from ..tables import REMOTE, Incumbent, Tables, jets
from . import incumbents
from .corridor import Corridor
from .incumbents import Judged

MOST_STEPS = 14
DAMPING, STILL = 1e-10, 5e-7

DRAWN = 0.3
"""Two levels are one if their own Newton steps leave less than this share of their distance."""

_THIN = 1e-13


class _Iterate(NamedTuple):
    shares: Float[Array, " paths"]
    levels: Float[Array, "paths cells"]
    looks_left: Bool[Array, "paths cells"]
    """A level on a knot reads the piece on one side, and the other side at the next step."""
    multipliers: Float[Array, " constraints"]
    is_still: Bool[Array, ""]


class _Local(NamedTuple):
    """The functions near an iterate's levels."""

    parts: Float[Array, "1+constraints paths cells"]
    """Each level's part in the value and in each constraint."""
    slopes: Float[Array, "1+constraints paths cells"]
    bends: Float[Array, "1+constraints paths cells"]
    payoffs: Float[Array, "paths cells"]
    floors: Float[Array, "paths cells"]
    ceilings: Float[Array, "paths cells"]


def improve(
    tables: Tables,
    cells: Corridor,
    mixture: tuple[Array, Array],
    multipliers: Array,
    best: Incumbent,
    _bar: Array,
) -> Incumbent:
    """The best of `best` and the iterates from `mixture`. The steps of its law are in no order."""

    def step(state: tuple[Array, _Iterate, Array, Incumbent]) -> tuple:
        count, now, before, best = state
        local = _expand(tables, cells, now)
        shares, parts = now.shares[:, None], local.parts
        # Of a path that carries a remote mass, only that mass matters.
        shares = jnp.where((shares < _THIN) & (total(abs(parts)) < _THIN**1.5), 0, shares)
        law = Staircase((shares * cells.masses).ravel(), now.levels.ravel())
        weights = shares * cells.weights
        rows = parts.reshape(len(parts), -1), weights.ravel(), local.payoffs.ravel()
        judged = incumbents.judge(tables, law, *rows, now.multipliers, now.is_still)
        error = abs(judged.errors).max()
        # A Newton step that makes a large error larger will not recover.
        stops = now.is_still | ~(error <= jnp.maximum(2 * before, 0.01))
        now = lax.cond(stops, lambda: now, lambda: _move(tables, cells, now, local, judged))
        error = jnp.where(count == 0, jnp.inf, error)
        best = incumbents.better(judged.incumbent, best)
        return jnp.where(stops, MOST_STEPS, count + 1), now, error, best

    def iterate() -> Incumbent:
        first = _Iterate(*mixture, jnp.zeros(shape, bool), multipliers, jnp.zeros((), bool))
        state = jnp.int32(0), first, jnp.full((), jnp.inf), best
        return while_loop(lambda state: state[0] < MOST_STEPS, step, state)[-1]

    shape = mixture[1].shape
    return one_kernel(iterate, *cost(tables, cells))


def cost(tables: Tables, cells: Corridor) -> tuple[int, int]:
    """The work of the largest operation in a step, and its largest array."""
    paths = len(tables.guess) + 1
    steps = paths * len(cells.masses)
    knots = len(tables.knots)
    return steps * max(60 * paths, 6 * paths**2, 3 * knots), steps * knots


def _expand(tables: Tables, cells: Corridor, now: _Iterate) -> _Local:
    probes = jnp.where(now.looks_left, just_below(now.levels), now.levels)
    pieces = tables.piece_of(probes)
    low, high = at(tables.knots[:-1], pieces), at(tables.knots[1:], pieces)
    rows = [jets(at(tables.coefficients, pieces, 2), now.levels - jnp.clip(0, low, high))]
    low, high = jnp.maximum(low, cells.low), jnp.minimum(high, cells.high)
    for order, radius, reference in zip(
        tables.ball_orders, tables.radii, cells.references, strict=True
    ):
        is_below, distance = probes < reference, (now.levels - reference) / radius
        slope = 2 * distance if order == 2 else jnp.where(is_below, -1.0, 1.0)
        bend = jnp.full_like(slope, 2 * (order - 1))
        rows.append((abs(distance[None]) ** order, slope[None] / radius, bend[None] / radius**2))
        if order == 1:
            low = jnp.where(is_below, low, jnp.maximum(low, reference))
            high = jnp.where(is_below, jnp.minimum(high, reference), high)
    values, slopes, bends = map(jnp.concatenate, zip(*rows, strict=True))
    is_payoff = np.arange(len(values))[:, None, None] == 0
    amounts = now.shares[:, None] * jnp.where(is_payoff, cells.weights, cells.masses)
    return _Local(values * amounts, slopes * amounts, bends * amounts, values[0], low, high)


def _forces(
    tables: Tables, cells: Corridor, now: _Iterate, local: _Local, size: Array
) -> tuple[Float[Array, "paths cells"], Float[Array, "paths cells"]]:
    """The Lagrangian's slope at each level, and its move for a unit of that: 0 if pinned."""
    factors, levels = jnp.append(1.0, -now.multipliers)[:, None, None], now.levels
    force, bend = total(factors * local.slopes), total(factors * local.bends)
    # A level moves only towards a summit. Where the Lagrangian is flat, the shares move instead.
    is_free = -bend * (1 + levels**2) > DAMPING * size * now.shares[:, None] * cells.masses
    is_free &= ((levels > local.floors) | (force > 0)) & ((levels < local.ceilings) | (force < 0))
    is_free &= (abs(levels) < REMOTE) & ~tables.is_jump(local.floors, local.ceilings)
    return force, jnp.where(is_free, -1 / bend, 0)


def _twins(now: _Iterate, aims: Array) -> Bool[Array, "paths groups"]:
    """Near the optimum a path comes as several close ones. Each joins the first of its twins."""
    distances = abs(now.levels[:, None] - now.levels)
    excess = abs(aims[:, None] - aims) - DRAWN * distances - 1e-13 * (1 + abs(aims))
    index = np.arange(len(aims), dtype=np.int32)
    is_twin = (excess <= 0).all(2) & (now.shares > 0)
    return jnp.where(is_twin, index, index[:, None]).min(1)[:, None] == index


def _move(
    tables: Tables, cells: Corridor, now: _Iterate, local: _Local, judged: Judged
) -> _Iterate:
    levels, binds, paths = now.levels, judged.binds, len(now.shares)
    force, give = _forces(tables, cells, now, local, judged.incumbent.size)
    aims = jnp.clip(levels + force * give, local.floors, local.ceilings)
    groups = _twins(now, jnp.where(cells.masses > 0, aims, 0))

    # The unknowns are each group's relative growth, the multipliers' steps, and the Lagrangian.
    sums = jnp.vstack([local.parts.sum(2), now.shares])
    sums = jnp.where(groups, sums[:, :, None], 0).sum(1)
    gains = sums[0] - total(now.multipliers[:, None] * sums[1:-1])
    usage = jnp.where(jnp.append(binds, True)[:, None], sums[1:], 0)
    slopes = jnp.where(binds[:, None, None], local.slopes[1:], 0)
    coupling = (slopes[:, None] * give * jnp.concatenate([slopes, force[None]])).sum((2, 3))
    # Damping holds back the shares, and slack the multipliers, where the optimum is not unique.
    reach = abs(usage).max(0) * judged.incumbent.size
    diagonal = [jnp.where(reach > 0, DAMPING * reach, 1), jnp.where(binds, 1e-14, 1), np.zeros(1)]
    matrix = jnp.block(
        [[np.zeros((paths, paths)), usage.T], [-usage, jnp.pad(coupling[:, :-1], (0, 1))]]
    ) + jnp.diag(jnp.concatenate(diagonal))
    errors = jnp.append(judged.errors * binds + coupling[:, -1], now.shares.sum() - 1)
    unknowns = solve(matrix, jnp.append(gains, errors)[:, None])[:, 0]

    growth, steps = jnp.where(groups, unknowns[:paths], 0).sum(1), unknowns[paths:-1]
    length = 1 / jnp.maximum(-growth.min(), 1)
    shifts = length * give * (force - total(slopes * steps[:, None, None]))
    shifts = jnp.clip(shifts, -(1 + abs(levels)) / 2, (1 + abs(levels)) / 2)
    moved = jnp.where(give > 0, jnp.clip(levels + shifts, local.floors, local.ceilings), levels)
    shares = jnp.where(length * growth > 1e-12 - 1, now.shares * (1 + length * growth), 0)
    # The constraints are linear in the shares, so their growth errs only together with a shift.
    change = jnp.maximum((abs(shifts) / (1 + abs(levels))).max(), 1e-3 * abs(growth).max())
    return _Iterate(
        shares / shares.sum(),
        moved,
        (moved <= local.floors) & ~(now.looks_left & (moved >= local.ceilings)),
        incumbents.repriced(tables, judged, length * steps),
        change < STILL,
    )
