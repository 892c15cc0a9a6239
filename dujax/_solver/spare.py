"""Place variance that the optimum does not need, where that costs nothing.

The lowest part of one step moves down and the highest part of a step at or above it moves up, with
the mean kept. That is free when density times slope, the price of moving, is the same for both.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .cells import Cells
from .staircase import TOUCHING, Staircase, count_below, pick, running
from .standard import Standard

_NOTICEABLE = 1e-7
"""Less room than this, or a smaller difference in price, is the rounding of the search."""


class _Moves(NamedTuple):
    """For each step: how much of it can move at the going price, and how far."""

    mass: Array
    room: Array

    @property
    def capacity(self) -> Array:
        return self.mass * jnp.minimum(self.room, 1e3)


def _moves(view: Standard, cells: Cells, law: Staircase, price: Array, way: int) -> _Moves:
    """The moves up (`way` = 1) or down (-1)."""
    masses, levels = law
    pieces, limit, up = view.pieces, view.support[way > 0], int(way > 0)
    edges, cell_edges = running(masses)[up:][: len(masses)], running(cells.masses)
    cell = count_below(cell_edges[1:-1], edges - way * TOUCHING)
    if view.problem.distortion.is_curved:  # The outermost cells are too thin to be told apart.
        cell = jnp.clip(cell, 1, len(cells.masses) - 2)
    density, in_cell = cells.densities[cell], abs(edges - cell_edges[cell + 1 - up])
    at_atom = abs(edges[:, None] - cells.atom_levels) <= TOUCHING
    at_atom = (at_atom & (cells.atom_weights > 0)).any(1)
    piece = count_below(pieces.knots, levels + way * _NOTICEABLE)
    slope = pieces.slopes[piece]
    knot = jnp.concatenate([jnp.full(1, -jnp.inf), pieces.knots, jnp.full(1, jnp.inf)])[piece + up]
    neighbour = jnp.roll(levels, -way)
    neighbour = jnp.where(way * (neighbour - levels) > 0, neighbour, limit)
    room = abs(neighbour - levels)
    unweighted = (density == 0) & ~at_atom
    room = jnp.where(unweighted, room, jnp.minimum(room, abs(knot - levels)))
    mass = jnp.where((slope == 0) & ~unweighted, masses, jnp.minimum(masses, in_cell))
    free = abs(density * slope - price) <= _NOTICEABLE * (1 + abs(price))
    free &= ~(at_atom & (way * slope < 0)) & (room > _NOTICEABLE)
    if view.problem.utility.is_curved:
        free &= (density == 0) & ~at_atom
    if view.problem.distortion.is_curved:
        free &= density * slope == 0
    return _Moves(jnp.where(free, mass, 0), jnp.where(free, room, 0))


def place(view: Standard, cells: Cells, law: Staircase, price: Array, wanted: Array) -> Staircase:
    """`law` with two more steps, and with variance 1 if `wanted` and a free move gives that."""
    down, up = (_moves(view, cells, law, price, way) for way in (-1, 1))
    step = jnp.arange(len(law.masses))
    last = jnp.where(up.capacity > 0, step, -1).max()
    low = jnp.argmax(jnp.where(step <= last, down.capacity, -1))
    high = jnp.argmax(jnp.where(step >= low, up.capacity, -1))
    down, up = _Moves(down.mass[low], down.room[low]), _Moves(up.mass[high], up.room[high])

    spare = 1 - law.moment(2)
    # Far enough that the masses at hand can carry the variance, if there is room on one side.
    far = jnp.sqrt(spare / jnp.minimum(down.mass, up.mass))
    far = 2 * jnp.maximum(far, spare / jnp.minimum(down.mass * down.room, up.mass * up.room))
    fall, rise = jnp.minimum(down.room, far), jnp.minimum(up.room, far)
    flow = jnp.minimum(down.mass * fall, up.mass * rise)
    shared = law.masses[low] * fall * rise / (fall + rise)
    flow = jnp.where(low == high, jnp.minimum(flow, shared), flow)
    flow = jnp.minimum(flow, spare / (fall + rise + 2 * (law.levels[high] - law.levels[low])))
    lowered, raised = flow / fall, flow / rise
    masses = law.masses - (step == low) * lowered - (step == high) * raised

    slot = jnp.arange(len(step) + 2)
    source = jnp.clip(slot - (slot > low) - (slot > high + 1), 0, len(step) - 1)

    def spread(kept: Array, below: Array, above: Array) -> Array:
        return jnp.where(slot == low, below, jnp.where(slot == high + 2, above, kept[source]))

    placed = Staircase(
        spread(jnp.where(masses > 1e-15 * law.masses, masses, 0), lowered, raised),
        spread(law.levels, law.levels[low] - fall, law.levels[high] + rise),
    )
    padded = Staircase(jnp.pad(law.masses, (0, 2)), jnp.pad(law.levels, (0, 2), mode="edge"))
    return pick(wanted & (flow > 0), placed, padded).tidy()
