"""The first stage: from the user's problem to the convex program."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._model.distortions.base import AtomGroups
from ..._model.facts.moment_rules import rounding
from ..._model.law import JUMP_ROUNDINGS, JUMP_TOLERANCE
from ..._model.precision import answer_type
from ..arrays import at
from ..describe.assemble import widened
from ..describe.frame import Frame
from ..problem import NARROW, Problem
from .cells import Cuts, cut
from .program import Program
from .weights import Ends, Weights, examine, grid_of, weigh, with_tails

_VANISHING = 1e-100
"""The mass of a sliver: it decides nothing but the sliver's own level."""

_LEAST_RADIUS = 1e-9
"""In scales. A smaller move of a level is mostly rounding."""


class Settings(eqx.Module):
    tolerance: Float[Array, ""]
    resolution: int = eqx.field(static=True)
    is_even: bool = eqx.field(static=True)
    """Whether each reference is known to give all its points one mass."""
    dtype: np.dtype = eqx.field(static=True)
    """The precision in which the solution will be differentiated."""


class Layout(NamedTuple):
    """Which of the problem's numbers each cell reads."""

    cuts: Cuts
    points: Int[Array, "balls cells"]
    """The point of each reference."""
    reads: Int[Array, " atoms"]
    """The cell that each atom reads."""
    lower_reads: Int[Array, " atoms"]
    """The same on a sample itself, where an atom at a jump reads the lower level."""
    place: Float[Array, " 2"]
    """Where the mean and the deviation lie in their intervals."""
    has_tails: Bool[Array, " 2"]
    """Whether each outermost cell stands for a Pareto tail."""


class Context(NamedTuple):
    layout: Layout
    frame: Frame
    unit: Float[Array, ""]
    """φ's weights are this many times the program's. It is negative if the payoff falls."""
    whole: Float[Array, ""]
    """The sum of φ's weights."""
    densities: Float[Array, " cells"]
    """The gains without the atoms."""
    is_unbounded: Bool[Array, ""]
    is_provable: Bool[Array, ""]
    may_escape: Bool[Array, ""]
    """Whether variance can leave by some open end for nothing."""
    faults: Bool[Array, " rules"]


def slope_of(problem: Problem) -> Array:
    return problem.utility.pieces().slopes[0]


def anchors_of(problem: Problem) -> Float[Array, "2 anchors"]:
    """The floor and the ceiling that the support sets, and then those of each known quantile."""
    lower, upper = problem.limits
    support = jnp.array([-jnp.inf if lower is None else lower, jnp.inf if upper is None else upper])
    ranges = [quantile.range for quantile in problem.known.quantiles]
    return jnp.stack([support, *ranges], 1).astype(float)


def mean_range(problem: Problem) -> Float[Array, " 2"]:
    """The range that all the `Mean`s leave."""
    lows, highs = jnp.stack(problem.known.means, 1).astype(float)
    return jnp.stack([lows.max(), highs.min()])


def describe(problem: Problem, settings: Settings) -> tuple[Program, Context]:
    # The rules allow for rounding, so they are read in the caller's precision.
    faults = ~jnp.stack([jnp.all(rule.holds) for rule in problem.rules()])
    given, problem = problem, widened(problem)
    distortion, slope = problem.distortion, slope_of(problem)
    way = problem.sign * jnp.where(slope < 0, -1.0, 1.0)
    levels, atoms = (part.astype(float) for part in distortion.atoms())
    atoms, leaders = _netted(levels, atoms)
    sides = way * distortion._atom_signs()
    grid = grid_of(distortion, settings.resolution) if distortion.is_curved else None
    cuts, points = cut(problem, levels, sides, grid, settings.is_even)
    masses, weights = jnp.maximum(cuts.masses, _VANISHING), weigh(distortion, cuts, way)
    whole = weights.whole + atoms.sum()
    place = jnp.stack([way * whole >= 0, True]).astype(float)
    frame = _frame(problem, place)

    is_open = np.array([limit is None for limit in problem.limits])
    rows, has_tails = weights.densities[None], jnp.zeros(2, bool)
    is_unbounded, is_provable, may_escape = jnp.array(False), jnp.array(True), jnp.array(True)
    if distortion.is_curved:
        ends = examine(distortion, weights.densities, way)
        has_tails = ends.pays & is_open
        rows = _curved_rows(weights, ends, has_tails, masses, way)
        is_unbounded = (has_tails & ends.is_heavy).any() & (slope != 0)
        is_provable = ~(is_open & ends.is_heavy & ~ends.costs).any() | (slope == 0)
        may_escape = (is_open & ~ends.is_heavy).any() | (slope == 0)

    size = (masses * abs(weights.densities)).sum() + abs(atoms).sum()
    unit = way * jnp.where(size > 0, size, 1)
    # An infinite value is known already, and what is left is to find whether any law exists.
    rows, atoms = (jnp.where(is_unbounded, 0, part / unit) for part in (rows, atoms))
    reads = cuts.atoms - (sides < 0)
    reads = reads if leaders is None else at(reads, leaders)
    steepness = jnp.sqrt((masses * rows[0] ** 2).sum())
    steepness += (abs(atoms) / jnp.sqrt(jnp.minimum(levels, 1 - levels))).sum()
    program = Program(
        masses,
        rows + on_cells(atoms, reads, len(masses)) / masses,
        jnp.maximum(steepness, 1),
        _limits(problem, cuts, frame),
        _mean(problem, frame),
        *_spheres(problem, points, frame, _narrowest(given, frame)),
        has_variance=problem.moments is not None,
    )
    lower_reads = _lower_reads(cuts, levels, float(np.finfo(answer_type(given)).eps))
    layout = Layout(cuts, points, reads, lower_reads, place, has_tails)
    flags = is_unbounded, is_provable, may_escape
    return program, Context(layout, frame, unit, whole, rows[0], *flags, faults)


def on_cells(weights: Array, reads: Array, cells: int) -> Float[Array, " cells"]:
    """The atoms' weights, on the cells that they read."""
    is_read = reads[:, None] == jnp.arange(cells, dtype=jnp.int32)
    return jnp.where(is_read, weights[:, None], 0).sum(0)


def _netted(levels: Array, weights: Array) -> tuple[Array, Int[Array, " atoms"] | None]:
    """The atoms' net weights, and their `_leaders`.

    Of atoms at one level, those that have the sign of their sum share it, and the rest get 0.
    """
    if len(levels) < 2:
        return weights, None
    groups = AtomGroups.of(levels)
    net = groups.totals(weights)
    kept = jnp.where(net * weights > 0, weights, 0)
    netted = jnp.where(kept == 0, 0, kept * (net / groups.totals(kept)))
    return netted, _leaders(groups, netted != 0)


def _leaders(groups: AtomGroups, is_kept: Bool[Array, " atoms"]) -> Int[Array, " atoms"]:
    """The atom whose cell each one reads.

    One that has lost its weight to another at its level reads what that does. Its own cell may be
    a sliver with any level, where its true weight would no longer cancel.
    """
    others = jnp.where(groups.is_same, jnp.where(is_kept, 2, 1), 0).argmax(1).astype(jnp.int32)
    return jnp.where(is_kept, np.arange(len(is_kept), dtype=np.int32), others)


def _lower_reads(cuts: Cuts, levels: Array, precision: float) -> Int[Array, " atoms"]:
    """The cell just below each atom, by more than the rounding that `evaluate` allows for."""
    least = jnp.minimum(JUMP_TOLERANCE, 1e-3 * jnp.minimum(levels, 1 - levels))
    reach = jnp.maximum(jnp.minimum(JUMP_ROUNDINGS * precision * levels, (1 - levels) / 2), least)
    own = jnp.where(cuts.is_upper[1:], levels[:, None] - 1, levels[:, None])
    return (cuts.offsets[1:] < own - reach[:, None]).sum(1, dtype=jnp.int32)


def _curved_rows(
    weights: Weights, ends: Ends, has_tails: Array, masses: Array, way: Array
) -> Float[Array, "2 cells"]:
    """The densities for the law, with the lighter reading of each tail, and those for the bound."""
    assert weights.sags is not None and weights.powers is not None
    lighter = jnp.where(has_tails, jnp.maximum(weights.powers, ends.exponents), 1)
    heavier = jnp.where(has_tails, jnp.minimum(weights.powers, ends.exponents), 1)
    lowered = with_tails(weights.densities, heavier) - way * jnp.diff(weights.sags) / masses
    return jnp.stack([with_tails(weights.densities, lighter), lowered])


def _frame(problem: Problem, place: Array) -> Frame:
    known = problem.known
    if problem.moments is not None:
        centre, scale = problem.locate(place)
        narrow = NARROW * jnp.where(centre == 0, NARROW, abs(centre))
        return Frame(centre, jnp.where(scale > 0, scale, narrow))
    if known.balls:
        masses, levels = known.balls[0].reference.masses, known.balls[0].reference.levels
        centre = (masses * levels).sum()
        scale = (masses * abs(levels - centre)).sum() + known.balls[0].radius
    else:
        # No law between these limits, with a mean in its range, lies further from this centre.
        lower, upper = anchors_of(problem)[:, 0]
        centre = lower / 2 + upper / 2
        if known.means:
            centre = jnp.clip(centre, *mean_range(problem))
        scale = jnp.sqrt(upper - centre) * jnp.sqrt(centre - lower)
    return Frame(centre, jnp.select([scale > 0, centre != 0], [scale, abs(centre)], 1.0))


def _limits(problem: Problem, cuts: Cuts, frame: Frame) -> Array | None:
    known = problem.known
    if not (known.lowers or known.uppers or known.quantiles):
        return None
    anchors = frame.level(anchors_of(problem))
    support = anchors[:, :1]
    if problem.moments is not None:
        # A deviation of 0 is solved as a narrow one, for which a limit at the mean leaves no room.
        is_point = problem.locate(jnp.ones(2))[1] == 0
        support = jnp.where(is_point, np.array([[-np.inf], [np.inf]]), support)
    if not known.quantiles:
        return support
    is_past = cuts.quantiles[:, None] <= jnp.arange(len(cuts.offsets) - 1, dtype=jnp.int32)
    floors = jnp.maximum(jnp.where(is_past, anchors[0, 1:, None], -jnp.inf).max(0), support[0])
    ceilings = jnp.minimum(jnp.where(is_past, jnp.inf, anchors[1, 1:, None]).min(0), support[1])
    # Two quantiles of one level may leave no room for the sliver between them.
    return jnp.stack([jnp.minimum(floors, ceilings), ceilings])


def _mean(problem: Problem, frame: Frame) -> Float[Array, " 2"] | None:
    """The rules have checked that all the stated means agree, up to rounding."""
    if problem.moments is not None:
        return jnp.zeros(2)
    if not problem.known.means:
        return None
    low, high = frame.level(mean_range(problem))
    return jnp.stack([low, jnp.maximum(low, high)])


def _narrowest(given: Problem, frame: Frame) -> Array | float:
    """The radius as which 0 is solved. It leaves room for the rounding of any other facts."""
    if len(given.facts._parts()) == 1:
        return _LEAST_RADIUS
    return rounding(given.facts) * (1 + abs(frame.centre) / frame.scale)


def _spheres(
    problem: Problem, points: Array, frame: Frame, narrowest: Array | float
) -> tuple[Float[Array, "spheres cells"], Float[Array, " spheres"]]:
    """The variance comes first. With neither it nor a ball, a sphere that cannot bind does."""
    balls, origin = problem.known.balls, jnp.zeros(points.shape[1])
    centres = [frame.level(at(ball.reference.levels, points[k])) for k, ball in enumerate(balls)]
    radii = [jnp.where(ball.radius == 0, narrowest, ball.radius / frame.scale) for ball in balls]
    if problem.moments is not None:
        centres, radii = [origin, *centres], [1.0, *radii]
    elif not balls:
        centres, radii = [origin], [2.0]
    return jnp.stack(centres), jnp.maximum(jnp.array(radii, float), _LEAST_RADIUS)
