"""Paths with a level for each cell, and Newton's method to need only a few of them.

Under a curved φ the dual is smooth but for the grid, which lets a jump of the law move only by
whole cells. Placing each jump where its two levels tie makes the totals smooth in the multipliers.
Newton's method then chooses the master's queries for as long as it gains. If it meets the
constraints, that one path is the law. If not, the cutting planes finish alone.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._jax.kernels import while_loop
from ..arrays import pick, total
from ..arrays import solve as solve_linear
from ..dual import corridor, targets, vertices
from ..dual.corridor import Corridor, Path
from ..staircase import Staircase
from ..tables import Tables
from ..tuning import SmoothDual
from . import planes
from .planes import Descent, Solved


class _Placed(NamedTuple):
    """A best path, with each jump where its levels tie."""

    law: Staircase
    totals: Float[Array, " 1+constraints"]
    hessian: Float[Array, "constraints constraints"]
    """Of the dual."""


class _State(NamedTuple):
    descent: Descent
    placed: _Placed
    multipliers: Float[Array, " constraints"]
    """Those of `placed`."""
    least_error: Float[Array, ""]
    has_arrived: Bool[Array, ""]


def solve(tables: Tables, reach: Array, floor: Array, query: Array) -> tuple[Solved, Staircase]:
    """The best mixture of paths whose levels are within `reach`, by rows and as steps."""
    cells, count = _within(tables, reach), len(query)
    spacings = _spacings(tables)

    def step(state: _State) -> _State:
        query = state.descent.master.query
        gain, path = vertices.best_path(tables, cells, query)
        descent = planes.cut(tables, state.descent, gain, jnp.append(path.totals, path.levels))
        placed = _placed(tables, cells, spacings, path, query)
        errors, following = _newton(tables, placed, query)
        error = abs(errors).max()
        # The master's own second query finds the multipliers' size sooner.
        gains = (error < SmoothDual.PROGRESS * state.least_error) & (descent.master.steps > 1)
        gains &= jnp.isfinite(following).all()
        solved = descent.master._replace(query=pick(gains, following, descent.master.query))
        has_arrived = planes.is_met(errors, abs(placed.totals[1:])) & _is_good(
            tables, placed.totals[0], solved.bound, floor
        )
        least = jnp.where(gains, error, state.least_error)
        return _State(descent._replace(master=solved), placed, query, least, has_arrived)

    levels = corridor.first_paths(cells)
    totals = jax.vmap(lambda own: corridor.totals(tables, cells, tables.evaluate(own), own))(levels)
    blank = _Placed(Staircase(cells.masses, levels[0]), totals[0], jnp.zeros((count, count)))
    first = planes.start(tables, jnp.hstack([totals, levels]), query)
    state = _State(first, blank, query, jnp.full((), jnp.inf), jnp.zeros((), bool))
    state = while_loop(lambda now: now.descent.is_open(floor) & ~now.has_arrived, step, state)
    return _result(tables, state)


def _within(tables: Tables, reach: Array) -> Corridor:
    cells = corridor.whole(tables, 0)
    return cells._replace(low=jnp.maximum(cells.low, -reach), high=jnp.minimum(cells.high, reach))


def _spacings(tables: Tables) -> Float[Array, " cells-1"]:
    """The change of density from each cell to the next, or 0 at a corner, which holds a jump."""
    changes = jnp.diff(tables.cells.densities)
    beside = abs(jnp.pad(changes, 1))
    is_smooth = abs(changes) <= SmoothDual.CORNER * jnp.minimum(beside[:-2], beside[2:])
    return jnp.where(is_smooth, changes, 0)


def _placed(
    tables: Tables, cells: Corridor, spacings: Array, path: Path, multipliers: Array
) -> _Placed:
    masses, densities, levels = cells.masses, tables.cells.densities, path.levels
    pieces = tables.pieces_at(path.points)
    values, slopes, bends = pieces.jets(levels)
    stiffness = total(multipliers[:, None] * bends[1:]) - densities * bends[0]
    low, high = jnp.maximum(pieces.start, cells.low), jnp.minimum(pieces.stop, cells.high)
    gives = jnp.where((low < levels) & (levels < high) & (stiffness > 0), 1 / stiffness, 0)

    rises, speeds = jnp.diff(values), abs(gives * slopes[0])
    explained = abs(spacings) * jnp.maximum(speeds[:-1], speeds[1:])
    is_jump = (spacings * rises[0] > 0) & (jnp.diff(levels) > SmoothDual.JUMP * explained)
    rates = jnp.where(is_jump, 1 / (spacings * rises[0]), 0)
    # The two levels tie at this share of the way from the middle of one cell to that of the next.
    shares = rates * (total(multipliers[:, None] * rises[1:]) - densities[:-1] * rises[0])
    spans = (masses[:-1] + masses[1:]) / 2
    moves = jnp.where(is_jump, jnp.clip(shares, 0, 1) * spans - masses[:-1] / 2, 0)

    weights = moves * jnp.where(moves > 0, densities[1:], densities[:-1])
    lost = [jnp.pad(term, (1, 0)) for term in (weights * rises[0], *(moves * rises[1:]))]
    pairs = itertools.product(range(1, len(values)), repeat=2)
    bent = [
        masses * gives * slopes[j] * slopes[k]
        + jnp.pad(spans * rates * rises[j] * rises[k], (1, 0))
        for j, k in pairs
    ]
    lost, hessian = jnp.split(_sums(lost + bent), [len(values)])
    law = Staircase(masses + jnp.diff(jnp.pad(moves, 1)), levels)
    return _Placed(law, path.totals - lost, hessian.reshape(len(multipliers), -1))


def _sums(rows: list[Array]) -> Float[Array, " rows"]:
    """In one pass over the cells, which is several times faster than stacking the rows first."""

    def add(first: list[Array], second: list[Array]) -> list[Array]:
        return [a + b for a, b in zip(first, second, strict=True)]

    return jnp.stack(lax.reduce(rows, [np.zeros(())] * len(rows), add, (0,)))


def _newton(tables: Tables, placed: _Placed, multipliers: Array) -> tuple[Array, Array]:
    """The error in each constraint, and the multipliers after a step against it."""
    sums, (low, high) = placed.totals[1:], tables.ranges
    priced = targets.favoured(tables, None, multipliers)
    errors = sums - jnp.where(multipliers != 0, priced, jnp.clip(sums, low, high))
    binds = (multipliers != 0) | (errors != 0) | (low == high)
    hessian = jnp.where(binds[:, None] & binds, placed.hessian, np.eye(len(sums)))
    step = solve_linear(hessian, errors[:, None])[:, 0]

    shrinking = -step[1] / multipliers[1] / (1 - SmoothDual.LEAST_KEPT)
    stretching = abs(step).max() / (SmoothDual.LONGEST * abs(multipliers).max())
    following = multipliers + step / jnp.maximum(jnp.maximum(shrinking, stretching), 1)
    # The multiplier of an inequality lets go if it changes sign.
    following = jnp.where((low < high) & (following * multipliers < 0), 0, following)
    return errors, targets.allowed(tables, following)


def _is_good(tables: Tables, value: Array, bound: Array, floor: Array) -> Bool[Array, ""]:
    """Whether a value is as near the bound as its certificate needs, whatever its size."""
    accuracy = tables.accuracy
    size = jnp.maximum(abs(value - accuracy.baselines).min(), accuracy.least_size)
    return (value >= floor) & (bound - value <= SmoothDual.SHORTFALL * accuracy.tolerance * size)


def _result(tables: Tables, state: _State) -> tuple[Solved, Staircase]:
    (shares, rows, value), solved = state.descent.mixture, state.descent.master
    law, is_first = state.placed.law, np.arange(len(shares))[:, None] == 0
    mixed = Staircase(shares[:, None] * tables.cells.masses, rows[:, len(shares) :])
    single = Staircase(jnp.where(is_first, law.masses, 0), jnp.tile(law.levels, (len(shares), 1)))
    paths, value, multipliers = pick(
        state.has_arrived,
        (single, state.placed.totals[0], state.multipliers),
        (mixed, value, solved.centre),
    )
    steps = Staircase(paths.masses.ravel(), paths.levels.ravel())
    return Solved(paths, value, multipliers, solved.bound), steps
