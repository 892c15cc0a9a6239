"""What each level of a law rests on, and how the knots that meet there share its push."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..arrays import SHORT, argmax, at, count_below, running, total
from ..branching.polish import measure, profile_of
from ..describe.frame import Frame
from ..distances import OF_ORDER
from ..problem import Problem
from ..staircase import Edges, Staircase
from ..tables import Tables
from . import moves


class Ties(NamedTuple):
    """Knots that lie on a level which is pinned to something else, as a strike on a threshold.

    The level is on neither side of them. Each is read with the mix of its two slopes that balances
    the step, so the derivative lies between the one-sided ones, whichever pin was chosen.
    """

    leans: Float[Array, " steps"]
    """The share of the slopes to the right."""
    touching: list[Bool[Array, "steps knots"]]
    """For each function."""


def anchors_of(problem: Problem) -> Float[Array, " anchors"]:
    kinked = [ball for ball in problem.known.balls if OF_ORDER[ball.order].has_kink]
    references = [ball.reference.levels for ball in kinked]
    return jnp.concatenate([problem.anchors(), *references]).astype(float)


def nearest(pins: Array, items: Array, reach: Array) -> Int[Array, " items"]:
    """The index of the pin nearest to each item, the first of equals, or -1 if none is in reach."""
    if not len(pins):
        return jnp.full(len(items), -1, jnp.int32)
    if len(pins) <= SHORT:
        nearness, index = argmax(-abs(items[:, None] - pins))
    else:
        order = jnp.argsort(pins).astype(jnp.int32)
        after = jnp.searchsorted(pins[order], items)[:, None]
        around = order[jnp.clip(after - np.array([1, 0]), 0, len(pins) - 1)]
        nearness, _, index = argmax(-abs(items[:, None] - pins[around]), around)
    return jnp.where(-nearness <= reach, index, -1)


def of_levels(
    problem: Problem, frame: Frame, tables: Tables, masses: Array, losses: Array
) -> Int[Array, " steps"]:
    """An anchor for each level, or -1. What stops a level goes before a knot at the same place."""
    levels, anchors = frame.level(losses), anchors_of(problem)
    reach = moves.reach(tables, levels) * frame.scale
    pins = nearest(anchors, losses, reach + _beside_reference(tables, masses, levels) * frame.scale)
    knots = sum(len(function.kinks()) for function in problem.functions)
    jumps = sum(len(function._jumps().inclusive) for function in problem.functions)
    limits = len(problem.anchors()) - knots - jumps
    if jumps and len(anchors) > jumps:
        own = nearest(anchors[knots : knots + jumps], losses, 1.5 * frame.grain(losses))
        pins = jnp.where(own >= 0, knots + own, pins)
    if limits and len(anchors) > limits:
        first, grain = knots + jumps, frame.grain(losses)
        own = nearest(anchors[first : first + limits], losses, grain / 2)
        is_held = (abs(tables.limits(Edges.of(masses)) - levels) * frame.scale <= grain / 2).any(0)
        pins = jnp.where(is_held & (own >= 0), first + own, pins)
    return pins


def _beside_reference(tables: Tables, masses: Array, levels: Array) -> Array | float:
    """How much further the levels that only come near their reference may be from their pins."""
    reach = moves.reference_reach(tables)
    if not (reach and tables.has_kinks):
        return 0.0
    cell = count_below(running(tables.cells.masses)[1:-1], running(masses)[1:] - masses / 2)
    own = at(tables.kinks(tables.cells.references), cell, 1)
    return jnp.where((abs(levels - own) <= reach).any(0), 2 * reach, 0)


def ties(
    problem: Problem, frame: Frame, tables: Tables, law: Staircase, multipliers: Array, pins: Array
) -> Ties:
    reach, utility = moves.reach(tables, law.levels), problem.utility
    own = len(utility.kinks()) + len(utility._jumps().inclusive)
    known = problem.known
    facts_bend = bool(known.expectations or known.quantiles) or tables.has_kinks
    if not facts_bend and (own < 2 or utility.bends is not None):
        # Such knots keep their order, and a level is pinned to the first of them.
        leans = jnp.zeros_like(reach)
    else:
        slopes = measure(tables, profile_of(tables), law, reach).parts[1]
        left, right = total(jnp.append(1.0, -multipliers)[:, None, None] * slopes)
        leans = jnp.where(left > right, jnp.clip(left / (left - right), 0, 1), 1)
    # The tables know nothing beyond the support.
    leans = jnp.where(law.levels + reach > tables.knots[-1], 0, leans)
    leans = jnp.where(law.levels - reach < tables.knots[0], 1, leans)
    touching, first = [], 0
    for function in problem.functions:
        knots = frame.level(function.kinks())
        is_other = pins[:, None] != first + np.arange(len(knots), dtype=np.int32)
        touching.append(is_other & (abs(law.levels[:, None] - knots) <= reach[:, None]))
        first += len(knots)
    return Ties(leans, touching)
