"""The small changes that a law allows, with what each pays and what it uses of each constraint.

There are two kinds. A *slide* raises the top of a flat of q, or lowers its bottom. A *transfer*
takes a little mass from the end of a stretch to any level between it and its neighbour. Every small
change of a distribution function is a sum of those, and to first order so are its effects.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..arrays import at, count_below, running
from ..dual import targets
from ..dual.relaxation import has_lattice
from ..tables import Tables
from .stretches import Stretches

_ON_KNOT = 1e-9
"""A level this close to a knot, relative to its size, rests on it."""

_ON_REFERENCE = 0.01
"""A fine lattice has no knots on a reference, so levels that rest there only come this near."""

_JUMP = 1e-6
"""A function that changes by more than this over a level's reach has a jump there."""

_STEP = 1e-6
"""The length of a move, by which the room that is left in a range is measured."""

_MOST_ROOM = 10.0
"""No one move uses so much of a constraint."""

_WAYS = np.array([[-1.0], [1.0]])


class Moves(NamedTuple):
    """The first row of each is the payoff, and the others are the constraints."""

    totals: Float[Array, " 1+constraints"]
    """The law's own."""
    sizes: Float[Array, " 1+constraints"]
    """Of the terms of those totals, and of their slopes."""
    room: Float[Array, "2 constraints"]
    """How far each total may fall, and rise."""
    slides: Float[Array, "1+constraints 2 stretches"]
    is_whole: Bool[Array, "2 stretches"]
    """Whether a slide takes its whole flat. No two of those overlap."""
    transfers: Float[Array, "1+constraints transfers"]

    @property
    def columns(self) -> Float[Array, "1+constraints moves"]:
        return jnp.hstack([self.slides.reshape(len(self.slides), -1), self.transfers])


def reach(tables: Tables, levels: Array) -> Array:
    """How near a knot must be for a level to rest on it."""
    return _ON_KNOT * (1 + abs(levels)) + 4 * tables.grain


def reference_reach(tables: Tables) -> float:
    """The same for the points of a reference, beyond that."""
    return _ON_REFERENCE if tables.route.is_fine and has_lattice(tables) else 0.0


def moves_of(tables: Tables, law: Stretches) -> Moves:
    values = tables.values(law.levels, law.references)
    is_payoff = np.arange(len(values))[:, None] == 0
    amounts = jnp.where(is_payoff, law.weights, law.masses)
    parts = jnp.where(law.is_real, amounts * values, 0)
    totals = parts.sum(1)

    slopes, is_blocked = _slopes(tables, law, values)
    slopes = jnp.where(law.is_real, amounts[:, None] * slopes * (1 + abs(law.levels)), 0)
    last, following = law.last, law.following
    neighbours = jnp.stack([jnp.append(-jnp.inf, last[:-1]), jnp.append(following[1:], jnp.inf)])
    is_end = law.is_real & (abs(neighbours - law.levels) > 2 * reach(tables, law.levels))
    transfers = _transfers(tables, law, values, neighbours, last, following)
    if tables.intervals is not None:
        transfers = jnp.hstack([transfers, _within_intervals(tables, totals[1:])])

    room = (targets.nearest(tables, totals[1:]) - totals[1:]) / _STEP
    return Moves(
        totals,
        abs(parts).sum(1) + abs(slopes).min(1).sum(1),
        jnp.clip(room * _WAYS, 0, _MOST_ROOM) * _WAYS,
        _slides(slopes * _WAYS, is_blocked, is_end),
        is_end[::-1],
        transfers,
    )


def _slopes(tables: Tables, law: Stretches, values: Array) -> tuple[Array, Array]:
    """Each function's slope on either side, and whether a limit or a jump lies on that side."""
    probes = law.levels + _WAYS * reach(tables, law.levels)
    continued, slopes, _ = tables.pieces_at(tables.piece_of(probes)).jets(law.levels)
    own = values[: len(continued), None]
    jumps = (abs(continued - own) > _JUMP * (1 + abs(own))).any(0)
    rows = [slopes]
    for distance, reference in zip(tables.distances, law.references, strict=True):
        sides = jnp.sign(probes + _WAYS * reference_reach(tables) - reference)
        _, slope, _ = distance.jets(law.levels - reference, sides)
        rows.append(jnp.broadcast_to(slope, (1, *sides.shape)))
    return jnp.concatenate(rows), law.is_real & (jumps | (_WAYS * (probes - law.limits) > 0))


def _slides(rates: Array, is_blocked: Array, is_end: Array) -> Array:
    """Each stretch falls with all those before it in its flat, or rises with all those after."""
    count = is_end.shape[1]
    index = np.arange(count, dtype=np.int32)
    first = lax.cummax(jnp.where(is_end[0], index, 0))
    last = lax.cummin(jnp.where(is_end[1], index, count - 1), reverse=True)
    sums = running(jnp.concatenate([jnp.where(is_blocked, 0, rates), is_blocked[None]]))
    falls = sums[:, 0, 1:] - at(sums[:, 0], first, 1)
    rises = at(sums[:, 1], last + 1, 1) - sums[:, 1, :-1]
    slides = jnp.stack([falls, rises], 1)
    return jnp.where(slides[-1] > 0, 0, slides[:-1])


def _transfers(
    tables: Tables, law: Stretches, values: Array, neighbours: Array, last: Array, following: Array
) -> Float[Array, "1+constraints transfers"]:
    """To each neighbour's level, to a reference, and to each knot from either side of it."""
    own = jnp.vstack([neighbours, tables.kinks(law.references)])
    beside = count_below(following, tables.knots) - 1, count_below(last, tables.knots)
    index = np.tile(np.arange(len(last), dtype=np.int32), len(own))
    sources = jnp.clip(jnp.concatenate([index, *beside]), 0, len(last) - 1)
    levels = jnp.concatenate([own.ravel(), tables.knots, tables.knots])

    floors = jnp.maximum(neighbours[0], law.limits[0])
    ceilings = jnp.minimum(neighbours[1], law.limits[1])
    rows = jnp.vstack([law.masses, law.weights, floors, ceilings, law.references, values])
    rows = at(rows, sources, 1)
    (masses, weights, floors, ceilings), balls = rows[:4], len(law.references)
    levels = jnp.clip(levels, floors, ceilings)
    changes = tables.values(levels, rows[4 : 4 + balls]) - rows[4 + balls :]
    share = 1 / jnp.maximum(masses * abs(changes[1:]).max(0), 1)
    amounts = share * jnp.where(np.arange(len(changes))[:, None] == 0, weights, masses)
    return jnp.where(masses > 0, amounts * changes, 0)


def _within_intervals(tables: Tables, sums: Array) -> Float[Array, "1+constraints moves"]:
    """The targets of the moments move with the mean, the deviation and a free skewness."""
    assert tables.intervals is not None
    steps = np.eye(min(3, len(tables.intervals.shape) - 1), len(sums))
    steps = _STEP * np.vstack([0 * steps[:1], steps, -steps])
    # A step in the mean alone keeps the variance.
    moved = (sums + steps).at[:, 1].add(steps[:, 0] * (2 * sums[0] + steps[:, 0]))
    ends = jax.vmap(lambda own: targets.nearest(tables, own)[0])(moved)
    changes = jnp.where(ends[0] > -jnp.inf, ends[0] - ends[1:], 0) / _STEP
    return jnp.pad(changes.T, ((1, 0), (0, 0)))
