"""Read a solution's structure off the law that a search found."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..arrays import SHORT, argmax, at, count_below, running, top
from ..describe.assemble import Context
from ..describe.frame import Frame
from ..dual.relaxation import has_lattice
from ..problem import Problem
from ..staircase import Edges, Staircase
from ..tables import REMOTE, Incumbent, Tables
from .system import Escape, System, Tails, anchors_of, beside

_ON_CORNER = 1e-9
"""An edge this close to a corner, relative to the nearer end, is pinned to it."""

_ON_REFERENCE = 0.01
"""So near counts as resting. Pinning a free level by mistake changes no derivative of the value."""

_REAL_JUMP = 0.01
"""In a continuous law, a smaller jump (times the root of the mass beyond it) is the grid's."""

_NO_PRICE = 1e-11
"""A multiplier worth less than this share of the value is zero, and so is a plateau's gradient."""


def identify(
    problem: Problem, context: Context, tables: Tables, best: Incumbent, dtype: np.dtype
) -> System:
    """`dtype` is the precision in which the system will be differentiated."""
    law, escape = _without_escape(best.law, context, tables, dtype)
    # A level on a knot takes that knot's own loss, which rounding could put past a jump.
    knot = count_below(tables.knots[1:], law.levels)
    on_knot, own = at(jnp.stack([tables.knots, context.functions.losses]), knot, 1)
    losses = jnp.where(law.levels == on_knot, own, context.frame.loss(law.levels))
    losses = jnp.clip(losses, context.functions.losses[0], context.functions.losses[-1])
    multipliers, binds = _multipliers(problem, tables, best)
    frame, place = context.frame, problem.favoured_place
    if tables.intervals is not None:
        frame, place, law, multipliers = _in_own_frame(
            context.frame, tables, best.law, law, multipliers
        )

    edges, on_kink = Edges.of(law.masses), None
    if not all(function._is_smooth for function in problem.functions):
        _, (before, after), _ = beside(problem, frame, losses)
        least = abs(context.functions.units[0]) / frame.scale * 1e-3
        on_kink = abs(after - before) > 1e-5 * (abs(after) + abs(before) + least)
    corners = problem.corners()
    edge_pins = _nearest(corners, edges.heads, _ON_CORNER * abs(edges.offsets) + 1e-15)
    edge_pins = jnp.where(edges.offsets != 0, edge_pins, -1)
    if len(corners):
        # A step between two corners takes its mass from them, free of the search's rounding.
        exact = jnp.where(
            edge_pins >= 0,
            at(corners, edge_pins),
            jnp.where(edges.offsets == 0, edges.is_upper, jnp.nan),
        )
        law = law._replace(
            masses=jnp.where(
                abs(jnp.diff(exact) - law.masses) < 1e-14 * law.masses, jnp.diff(exact), law.masses
            )
        )
    atoms = tables.atoms[0]
    return System(
        law,
        losses,
        multipliers,
        binds,
        escape,
        _level_pins(problem, context.frame, tables, law.masses, losses),
        on_kink,
        [function._jumps().passed(losses) for function in problem.functions],
        edge_pins,
        _free_edges(tables, law, edges, edge_pins),
        law.reads(edges, atoms, tables.evaluate(context.frame.level(losses))[0])
        if len(atoms)
        else jnp.zeros(0, jnp.int32),
        _tails(context, law) if problem.distortion.is_curved else None,
        place,
        frame,
        context.functions.bases,
        context.functions.units,
        tables.radii * context.frame.scale / frame.scale,
    )


def _without_escape(
    law: Staircase, context: Context, tables: Tables, dtype: np.dtype
) -> tuple[Staircase, Escape]:
    """Thin remote steps leave the law, and come as near as keeps their part in the constraints."""
    far = min(float(jnp.finfo(dtype).max) ** (1 / (tables.degree + 4)), 2.0**40)
    is_gone = (abs(law.levels) >= REMOTE) & (law.masses < 1e-15)
    is_own = is_gone & (law.levels * np.array([[-1], [1]]) > 0)
    scaled = law.masses * (abs(law.levels) / far) ** context.ends.fastest[:, None]
    masses = jnp.minimum(jnp.where(is_own, scaled, 0).sum(1), 1e-3)
    kept = Staircase(jnp.where(is_gone, 0, law.masses), law.levels).merged()
    levels = jnp.where(abs(kept.levels) >= REMOTE, jnp.sign(kept.levels) * far, kept.levels)
    return Staircase(kept.masses, levels), Escape(masses, jnp.asarray(np.array([-far, far])))


def _multipliers(problem: Problem, tables: Tables, best: Incumbent) -> tuple[Array, Array]:
    """One for each constraint that the user stated, and which end of its range binds."""
    count = problem.order + len(problem.known.expectations) + len(tables.radii)
    is_own = np.eye(count, dtype=bool)
    for first in tables.pairs:
        is_own = np.insert(is_own, first, is_own[:, first], 1)
    multipliers = jnp.where(is_own, best.multipliers[: is_own.shape[1]], 0).sum(1)
    multipliers = jnp.where(
        abs(multipliers) > _NO_PRICE * jnp.minimum(best.size, 1), multipliers, 0
    )
    given = {1, 2, *problem.moments.standardised()} if problem.moments else set()
    is_exact = [power in given for power in range(1, problem.order + 1)]
    is_exact += [stated[0] == stated[1] for _, stated in problem.known.expectations]
    is_exact = jnp.array(is_exact + [False] * len(tables.radii), bool)
    multipliers *= np.array(
        [power in given or power > problem.order for power in range(1, count + 1)], float
    )
    return multipliers, jnp.where(is_exact, 1, jnp.sign(multipliers))


def _in_own_frame(
    frame: Frame, tables: Tables, whole: Staircase, law: Staircase, multipliers: Array
) -> tuple[Frame, Array, Staircase, Array]:
    """With intervals, levels are measured from the law's own mean and in its own deviation."""
    assert tables.intervals is not None
    (least, most), order = tables.intervals.box, len(tables.intervals.shape) - 1
    mean = (whole.masses * whole.levels).sum()
    own = jnp.stack([mean, jnp.sqrt((whole.masses * (whole.levels - mean) ** 2).sum())])
    place = jnp.clip(jnp.where(most > least, (own - least) / (most - least), 1), 0, 1)
    place = jnp.where(abs(place - jnp.round(place)) < 1e-8, jnp.round(place), place)
    mean, std = least + place * (most - least)
    multipliers = multipliers.at[:order].set(substitute(multipliers[:order], mean, std))
    return (
        Frame(frame.loss(mean), frame.scale * std),
        place,
        Staircase(law.masses, (law.levels - mean) / std),
        multipliers,
    )


def substitute(coefficients: Float[Array, " n"], shift: Array, stretch: Array) -> Array:
    """The coefficients of y, y², … in Σ cₖ zᵏ (k from 1), where z = shift + stretch · y."""
    n = len(coefficients)
    terms = (
        sum(math.comb(k, j) * shift ** (k - j) * coefficients[k - 1] for k in range(j, n + 1))
        for j in range(1, n + 1)
    )
    return jnp.stack([stretch**j * term for j, term in enumerate(terms, 1)])


def _level_pins(
    problem: Problem, frame: Frame, tables: Tables, masses: Array, losses: Array
) -> Int[Array, " steps"]:
    """A fine lattice has no knots on a reference, so levels that rest there only come near it."""
    reach = 1.5 * frame.grain(losses)
    if 1 in tables.ball_orders and tables.route.is_fine and has_lattice(tables):
        cell = count_below(running(tables.cells.masses)[1:-1], running(masses)[1:] - masses / 2)
        own = at(tables.cells.references[np.equal(tables.ball_orders, 1)], cell, 1)
        rests = (abs(frame.level(losses) - own) <= _ON_REFERENCE).any(0)
        reach = jnp.where(rests, 2 * _ON_REFERENCE * frame.scale, reach)
    return _nearest(anchors_of(problem), losses, reach)


def _nearest(pins: Array, items: Array, reach: Array) -> Int[Array, " items"]:
    """The index of the pin nearest to each item, the first of equals, or -1 if none is in reach."""
    if not len(pins):
        return jnp.full(len(items), -1, jnp.int32)
    if len(pins) <= SHORT:
        nearness, index = argmax(-abs(items[:, None] - pins))
    else:
        order = jnp.argsort(pins).astype(jnp.int32)
        around = order[
            jnp.clip(
                jnp.searchsorted(pins[order], items)[:, None] - np.array([1, 0]), 0, len(pins) - 1
            )
        ]
        nearness, _, index = argmax(-abs(items[:, None] - pins[around]), around)
    return jnp.where(-nearness <= reach, index, -1)


def _free_edges(tables: Tables, law: Staircase, edges: Edges, pins: Array) -> Int[Array, " free"]:
    """The largest jumps that no corner holds."""
    route = tables.route
    count = (route.regions > 1 and route.has_density) if route.regions else len(tables.guess) + 1
    jumps = jnp.pad(jnp.diff(law.levels), 1) * jnp.sqrt(abs(edges.offsets))
    jumps = jnp.where((pins < 0) & (jumps > (_REAL_JUMP if route.is_fine else 0)), jumps, 0)
    return jnp.where(top(jumps, int(count)), np.arange(len(jumps), dtype=np.int32), -1).max(1)


def _tails(context: Context, law: Staircase) -> Tails:
    """The outermost steps stand for tails if they lie within the outermost cells."""
    heads, tails = Edges.of(law.masses)
    is_inside: Bool[Array, "2 steps"] = jnp.stack([heads[1:], tails[:-1]]) <= context.end_masses[
        :, None
    ] * (1 + 1e-6)
    shares = jnp.where(is_inside, law.masses / context.end_masses[:, None], 0)
    return Tails(shares, context.end_masses, context.ends.growth)
