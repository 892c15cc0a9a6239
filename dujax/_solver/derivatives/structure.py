"""Read a solution's structure off the law that a search found."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..arrays import at, count_below, top
from ..describe.assemble import Context
from ..describe.frame import Frame
from ..dual import targets
from ..dual.relaxation import branches
from ..problem import Problem
from ..staircase import Edges, Staircase
from ..tables import REMOTE, Found, Incumbent, Tables
from . import moves, pins, stationarity
from .corners import slivers
from .stretches import ON_CORNER, cut
from .system import Escape, System, Tails, beside

_RESIDUAL, _COARSE_RESIDUAL = 5e-3, 5e-2
"""The largest residual at which there is a derivative. A law that is within the tolerance t of the
optimum has one of up to about √t."""

_REAL_JUMP = 0.01
"""In a continuous law, a smaller jump (times the root of the mass beyond it) is the grid's."""

_NO_PRICE = 1e-11
"""A multiplier worth less than this share of the value is zero, and so is a plateau's gradient."""


def identify(
    problem: Problem, context: Context, tables: Tables, found: Found, dtype: np.dtype
) -> tuple[System, Bool[Array, ""]]:
    """The structure, to be differentiated in `dtype`, and whether the law is stationary in it."""
    best, is_stationary = _balanced(problem, tables, found)
    law, escape = _without_escape(best.law, context, tables, dtype)
    # A level on a knot takes that knot's own loss, which rounding could put past a jump.
    knot = count_below(tables.knots[1:], law.levels)
    on_knot, own = at(jnp.stack([tables.knots, context.functions.losses]), knot, 1)
    losses = jnp.where(law.levels == on_knot, own, context.frame.loss(law.levels))
    losses = jnp.clip(losses, context.functions.losses[0], context.functions.losses[-1])
    level_pins, ties = pins.of_levels(problem, context.frame, tables, law.masses, losses), None
    if len(pins.anchors_of(problem)) > 1:
        ties = pins.ties(problem, context.frame, tables, law, best.multipliers, level_pins)
    multipliers, binds = _multipliers(problem, tables, best)
    frame, place = context.frame, problem.favoured_place
    if tables.intervals is not None:
        frame, place, law, multipliers = _in_own_frame(
            context.frame, tables, best.law, law, multipliers
        )

    edges, on_kink = Edges.of(law.masses), None
    if not all(function._is_smooth for function in problem.functions):
        _, slopes, _ = beside(problem, frame, losses)
        before, after = slopes[0]
        least = abs(context.functions.units[0]) / frame.scale * 1e-3
        on_kink = abs(after - before) > 1e-5 * (abs(after) + abs(before) + least)
    corners = problem.corners()
    edge_pins = pins.nearest(corners, edges.heads, ON_CORNER * abs(edges.offsets) + 1e-15)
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
    system = System(
        law,
        losses,
        multipliers,
        binds,
        escape,
        level_pins,
        ties,
        on_kink,
        [function._jumps().passed(losses) for function in problem.functions],
        edge_pins,
        slivers(problem, tables, best.law, best.multipliers),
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
    # A law that had no room for its steps has NaN masses, which the system would take for padding.
    return system, is_stationary & ~jnp.isnan(best.law.masses).any()


def _balanced(problem: Problem, tables: Tables, found: Found) -> tuple[Incumbent, Array]:
    """The law with its own multipliers, and whether they make it stationary."""
    best, is_coarse = found.best, problem.is_curved or tables.route.is_fine
    limit = _COARSE_RESIDUAL if is_coarse else _RESIDUAL
    # Beside a limit the mean alone may fix a crossing, which leaves that search a range of prices.
    is_limited = any(end is not None for end in problem.limits)
    may_be_wedged = tables.route.regions > 1 and tables.route.has_density and is_limited
    if not (branches(tables) or may_be_wedged):
        # The bound is the Lagrangian's maximum, so no move gains more than the gap.
        is_near = found.bound - best.value <= limit**2 * best.size
        return best, is_near | best.is_stationary & (not tables.route.regions)
    allowed = moves.moves_of(tables, cut(tables, best.law))
    multipliers = targets.allowed(
        tables, stationarity.repriced(allowed, best.multipliers, best.size)
    )
    residual = stationarity.residual(allowed, multipliers, best.size).whole
    return best._replace(multipliers=multipliers), residual <= limit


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
    count = problem.order + sum(problem.members[1:]) + len(tables.radii)
    is_own = np.eye(count, dtype=bool)
    for first in tables.pairs:
        is_own = np.insert(is_own, first, is_own[:, first], 1)
    multipliers = jnp.where(is_own, best.multipliers[: is_own.shape[1]], 0).sum(1)
    multipliers = jnp.where(
        abs(multipliers) > _NO_PRICE * jnp.minimum(best.size, 1), multipliers, 0
    )
    given = {1, 2, *problem.moments.standardised()} if problem.moments else set()
    is_exact = [np.array([power in given for power in range(1, problem.order + 1)], bool)]
    is_exact += [jnp.equal(*known.ranges.T) for known in problem.known.expectations]
    is_exact = jnp.concatenate([*is_exact, np.zeros(len(tables.radii), bool)])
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


def _free_edges(tables: Tables, law: Staircase, edges: Edges, pinned: Array) -> Int[Array, " free"]:
    """The largest jumps that no corner holds."""
    route = tables.route
    count = (route.regions > 1 and route.has_density) if route.regions else len(tables.guess) + 1
    jumps = jnp.pad(jnp.diff(law.levels), 1) * jnp.sqrt(abs(edges.offsets))
    jumps = jnp.where((pinned < 0) & (jumps > (_REAL_JUMP if route.is_fine else 0)), jumps, 0)
    return jnp.where(top(jumps, int(count)), np.arange(len(jumps), dtype=np.int32), -1).max(1)


def _tails(context: Context, law: Staircase) -> Tails:
    """The outermost steps stand for tails if they lie within the outermost cells."""
    heads, tails = Edges.of(law.masses)
    is_inside: Bool[Array, "2 steps"] = jnp.stack([heads[1:], tails[:-1]]) <= context.end_masses[
        :, None
    ] * (1 + 1e-6)
    shares = jnp.where(is_inside, law.masses / context.end_masses[:, None], 0)
    return Tails(shares, context.end_masses, context.ends.growth)
