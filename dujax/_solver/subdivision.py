"""Make a continuous law finer than the steps on which branching found it.

A staircase falls short of the continuous optimum by the square of its steps' widths. Branching can
afford few cells, and its lattice gives several of them one level. So each step is cut into parts,
and each part moves to the summit of its own Lagrangian.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._model.distortions.base import AbstractDistortion
from .arrays import pick, solve, total
from .dual.incumbents import TIE
from .staircase import Edges, Staircase
from .tables import REMOTE, Incumbent, Tables
from .tuning import Subdivision

_SAME_SUM = 1e-12
"""A constraint's sum may stray this much further from its range, relative to its terms."""


class _Steps(NamedTuple):
    """The steps of the law as it was found, with U and each f near their levels."""

    masses: Float[Array, " steps"]
    levels: Float[Array, " steps"]
    room: Float[Array, "2 steps"]
    """The least and the greatest level for its parts."""
    values: Float[Array, "functions steps"]
    slopes: Float[Array, "functions steps"]
    gives: Float[Array, " steps"]
    """How far a unit of force on each unit of mass moves a level, or 0 if it is pinned."""


class _Parts(NamedTuple):
    levels: Float[Array, "parts steps"]
    rises: Float[Array, "functions parts steps"]
    """Of U and each f, from the step's own level."""
    change: Float[Array, " constraints"]
    """In the multipliers."""


def subdivided(distortion: AbstractDistortion, tables: Tables, best: Incumbent) -> Incumbent:
    """`best` with finer steps, if they pay more and are as feasible. The tables have no ball."""
    # A merged law seldom fills half of its arrays. One that does is left as it is.
    count = len(best.law.masses) // 2
    law = Staircase(*(part[:count] for part in best.law))
    masses = jnp.repeat(law.masses / Subdivision.PARTS, Subdivision.PARTS)
    fine_edges = Edges.of(masses)
    edges = Edges(*(part[:: Subdivision.PARTS] for part in fine_edges))
    weights = distortion.weights_between(*fine_edges).reshape(count, Subdivision.PARTS).T

    steps = _linearised(tables, law, edges, total(weights), best.multipliers)
    moves = _moves(steps, weights, best.multipliers)
    binds = (best.multipliers != 0) | (tables.ranges[0] == tables.ranges[1])
    parts = _corrected(tables, steps, moves, binds)
    fine = Staircase(masses, parts.levels.T.ravel())

    pays_more = (weights * parts.rises[0]).sum() > TIE * best.size
    # An escape fixes a multiplier, which the corrections would move.
    is_whole = ~best.law.masses[count:].any() & (abs(law.levels) < REMOTE).all()
    is_better = pays_more & is_whole & _is_as_feasible(tables, steps, parts)
    spare = 0, len(masses) - len(best.law.masses)
    coarse = Staircase(jnp.pad(best.law.masses, spare), jnp.pad(best.law.levels, spare, "edge"))
    return best._replace(
        law=pick(is_better, fine, coarse),
        multipliers=best.multipliers + jnp.where(is_better, parts.change, 0),
    )


def _linearised(
    tables: Tables, law: Staircase, edges: Edges, weights: Array, multipliers: Array
) -> _Steps:
    masses, levels = law
    pieces = tables.pieces_at(tables.piece_of(levels))
    values, slopes, bends = pieces.jets(levels)
    stiffness = total(multipliers[:, None] * bends[1:]) - weights / masses * bends[0]
    is_inside = (pieces.start < levels) & (levels < pieces.stop)
    is_free = (masses > 0) & (stiffness > 0) & is_inside & _has_density_alone(tables, edges)
    gives = jnp.where(is_free, 1 / stiffness, 0)
    # No part passes a pinned step.
    is_pinned = ~is_free & (masses > 0)
    low, high = tables.limits(edges)
    low = lax.cummax(jnp.where(is_pinned, levels, low))
    high = lax.cummin(jnp.where(is_pinned, levels, high), reverse=True)
    room = jnp.stack([low, high])
    return _Steps(masses, levels, room, values, slopes, gives)


def _has_density_alone(tables: Tables, edges: Edges) -> Bool[Array, " steps"]:
    """Whether a step has neither an atom's weight nor that of a far tail."""
    past = edges.past(tables.atoms[0])
    touches_atom = ((past[:, :-1] <= 1) & (past[:, 1:] >= -1)).any(0)
    return (edges.heads[:-1] > 0) & (edges.tails[1:] > 0) & ~touches_atom


def _moves(steps: _Steps, weights: Array, multipliers: Array) -> Float[Array, "parts steps"]:
    """Newton's step for each part. Parts that would fall out of order stay together."""
    densities = Subdivision.PARTS * weights / steps.masses
    prices = total(multipliers[:, None] * steps.slopes[1:])
    moves = jnp.where(steps.gives > 0, steps.gives * (densities * steps.slopes[0] - prices), 0)
    return jnp.where((jnp.diff(moves, axis=0) >= 0).all(0), moves, total(moves) / Subdivision.PARTS)


def _corrected(tables: Tables, steps: _Steps, moves: Array, binds: Array) -> _Parts:
    """The parts after their moves, with multipliers that bring each binding sum back."""
    slopes = jnp.where(binds[:, None], steps.slopes[1:], 0)
    coupling = (slopes[:, None] * slopes * (steps.masses * steps.gives)).sum(-1)
    damping = jnp.where(jnp.diag(coupling) > 0, Subdivision.DAMPING * jnp.diag(coupling), 1)
    inverse = solve(coupling + jnp.diag(damping), np.eye(len(binds)))

    def correct(_: Array, parts: _Parts) -> _Parts:
        change = parts.change + (inverse * jnp.where(binds, _drift(steps, parts), 0)).sum(1)
        levels = steps.levels + moves - steps.gives * total(change[:, None] * slopes)
        in_order = lax.cummax(jnp.clip(levels, *steps.room).T.ravel())
        levels = in_order.reshape(-1, Subdivision.PARTS).T
        return _Parts(levels, tables.evaluate(levels) - steps.values[:, None], change)

    first = _Parts(steps.levels + moves, steps.slopes[:, None] * moves, jnp.zeros(len(binds)))
    return lax.fori_loop(0, Subdivision.CORRECTIONS, correct, first)


def _drift(steps: _Steps, parts: _Parts) -> Float[Array, " constraints"]:
    return (steps.masses / Subdivision.PARTS * parts.rises[1:]).sum((1, 2))


def _is_as_feasible(tables: Tables, steps: _Steps, parts: _Parts) -> Bool[Array, ""]:
    terms = steps.masses * steps.values[1:]
    sums = terms.sum(1) + jnp.stack([jnp.zeros(len(terms)), _drift(steps, parts)])
    before, after = abs(sums - jnp.clip(sums, *tables.ranges))
    return (after <= before + _SAME_SUM * abs(terms).sum(1)).all()
