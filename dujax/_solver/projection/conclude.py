"""The third stage: check the search's path, judge it by its bound, and read off its structure."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._jax.compiler import fenced
from ..._model.precision import answer_type
from ..arrays import at
from ..conclude import Outcome
from ..describe.assemble import widened
from ..problem import Problem
from ..tuning import Projection
from . import spare
from .describe import Context, Settings, anchors_of, on_cells, slope_of
from .lagrangian import Cells, Structure
from .program import Path, Program
from .search import FEASIBLE, MEAN_ROUNDING, excess_rounding

_ROUNDING, _SUM_ROUNDING = 1e-11, 1e-15
"""Added to every bound: these shares of the answer's size, and of the sums that make the bound."""

_STATIONARY = 1e-9
"""A path within this share of those sums of the Lagrangian's maximum is stationary."""

_LEAST_SIZE, _LEAST_CURVED_SIZE = 5e-8, 0.01
"""The floors on the answer's size, in scales. A two-point law gains about half of one."""

_CANCELLED, _OFFSET = 1e-6, 1e-8
"""The size is also at least these shares of the bound's sums, up to 1, and of ∫|U| dφ."""

_FLAT = 100 * Projection.LEAST_CURVATURE
"""So small a curvature is the rounding of 0."""

_FARTHEST_SLIVER = 1e8
"""With no curvature a sliver's level is infinite, as is the slope that it gives. This stands in."""


def conclude(
    problem: Problem, settings: Settings, program: Program, context: Context, path: Path
) -> Outcome:
    largest = float(np.finfo(answer_type(problem)).max)
    problem, frame = widened(problem), context.frame
    structure = _identify(problem, program, context, path)
    is_point = jnp.zeros((), bool)
    if problem.moments is not None:
        is_point = problem.locate(jnp.ones(2))[1] == 0
    is_single = is_point | structure.is_sample.any()
    structure = structure._replace(losses=jnp.where(is_point, frame.centre, structure.losses))

    excesses, roundings = _excesses(program, path)
    escapes = _escapes(problem, program, path, structure) & ~is_single
    is_met = (excesses.at[0].set(abs(excesses[0])) <= FEASIBLE * roundings).all() & ~path.is_empty
    has_law = is_met & (~escapes | context.may_escape | context.is_unbounded)
    value, sizes = _value(problem, context, structure, is_point)
    gap, sums, is_stationary = _gap(program, path, excesses)

    worth = abs(structure.worth(problem))
    least = _LEAST_CURVED_SIZE if problem.is_curved else _LEAST_SIZE
    least = jnp.maximum(least, _CANCELLED * jnp.minimum(sums, 1))
    size = jnp.maximum(sizes.min(), jnp.maximum(worth * least, _OFFSET * sizes.max()))
    gap = worth * (gap + _SUM_ROUNDING * sums) + _ROUNDING * size
    gap = jnp.select([~has_law, is_single, context.is_provable], [jnp.inf, 0.0, gap], jnp.inf)
    is_unbounded = has_law & context.is_unbounded & ~is_single
    overflows = has_law & ~is_unbounded & jnp.isfinite(value) & (abs(value) > largest)

    stated = structure.stated(problem)
    outcome = Outcome(
        answer=structure.answer(problem, structure.cells, stated, structure.no_shift(), value),
        gap=gap,
        certified=gap <= settings.tolerance * size,
        attained=has_law & ~escapes & ~is_unbounded,
        unbounded=is_unbounded,
        faults=jnp.append(context.faults, jnp.stack([False, overflows, path.is_empty])),
        has_law=has_law,
        jumps=jnp.zeros((), bool),
        is_stationary=is_stationary | is_single,
        system=structure,  # pyright: ignore[reportArgumentType]
    )
    return jax.tree.map(
        lambda x: x.astype(settings.dtype) if eqx.is_inexact_array(x) else x, outcome
    )


def _excesses(program: Program, path: Path) -> tuple[Array, Array]:
    """By how much the path passes the mean and each sphere, and the rounding of each."""
    spheres = range(len(program.radii))
    excesses = [program.excess(path.levels, sphere) for sphere in spheres]
    roundings = [excess_rounding(program, sphere) for sphere in spheres]
    mean = program.mean_excess(path.levels, path.multipliers[0])
    return jnp.stack([mean, *excesses]), jnp.stack([MEAN_ROUNDING, *roundings])


def _gap(program: Program, path: Path, excesses: Array) -> tuple[Array, Array, Array]:
    """The bound less the value, the size of the sums behind them, and whether the path is best.

    Where rounding leaves the path just outside a constraint, the bound allows as much to every law.
    """
    gains, (levels, multipliers, *_) = program.gains[0], path
    if program.has_variance:
        # The spare variance is counted once, in the first sphere, at the sum of all the prices.
        multipliers = multipliers.at[1].set(
            jnp.where(program.spare(levels) > 0, path.curvature, multipliers[1])
        )
    earned = multipliers * excesses * jnp.append(1, program.radii**2 / 2)
    sums = program.average(abs(gains * levels)) + abs(multipliers[0])
    sums += (abs(multipliers[1:]) * program.radii).sum()
    gap = path.bound - program.average(gains * levels) + jnp.maximum(earned, 0).sum()
    # A law that beats the bound disproves it.
    is_proven = gap >= -_STATIONARY * sums
    is_stationary = abs(earned).sum() <= _STATIONARY * (1 + sums)
    return jnp.where(is_proven, jnp.maximum(gap, 0), jnp.inf), sums, is_proven & is_stationary


def _value(
    problem: Problem, context: Context, structure: Structure, is_point: Array
) -> tuple[Float[Array, ""], Float[Array, " 2"]]:
    """The law's value, from the lesser of the sums ∫|U| dφ and ∫|U - U(centre)| dφ; and those."""
    layout, (_, weights, atoms, centres) = context.layout, structure.cells
    reads = jnp.where(structure.is_sample.any(), layout.lower_reads, layout.reads)
    weights = context.unit * (weights + on_cells(atoms, reads, len(weights)))
    levels = jnp.where(is_point, 0, _on_sample(structure.is_sample, centres, structure.levels))
    rises = slope_of(problem) * context.frame.scale * levels
    terms = weights * jnp.stack([problem.utility(structure.losses), rises])
    (direct, rise), sizes = terms.sum(1), abs(terms).sum(1)
    from_centre = problem.utility(context.frame.centre) * context.whole + rise
    return jnp.where(sizes[0] < sizes[1], direct, from_centre), sizes


def _on_sample(is_sample: Array, references: Array | list[Array], otherwise: Array) -> Array:
    """The one of the last `references` whose radius is 0, if there is one."""
    for ball in range(-len(is_sample), 0):
        otherwise = jnp.where(is_sample[ball], references[ball], otherwise)
    return otherwise


def _escapes(problem: Problem, program: Program, path: Path, structure: Structure) -> Array:
    """Whether the law lacks some variance that the facts demand."""
    if structure.placement is None:
        return jnp.zeros((), bool)
    assert problem.moments is not None
    least = jnp.ravel(problem.moments.std)[0] / structure.frame.scale
    return (program.spare(path.levels) > 1 - least**2) & (structure.placement.mass == 0)


def _identify(problem: Problem, program: Program, context: Context, path: Path) -> Structure:
    layout, frame, balls = context.layout, context.frame, problem.known.balls
    is_real, levels = ~layout.cuts.is_sliver, path.levels
    lowest = jnp.where(is_real, levels, jnp.inf).min()
    highest = jnp.where(is_real, levels, -jnp.inf).max()
    levels = jnp.clip(levels, lowest - _FARTHEST_SLIVER, highest + _FARTHEST_SLIVER)
    shown = jnp.clip(levels, lowest, highest)

    # Equal levels must have equal losses, since a rise in either opens a step.
    anchors, losses = anchors_of(problem), fenced(frame.loss(shown))
    pins = jnp.full(len(levels), -1, jnp.int32)
    if program.limits is not None:
        pins = _pins(program, path, frame.level(anchors), layout.cuts.quantiles)
        losses = jnp.where((pins >= 0) & (shown == levels), at(anchors.ravel(), pins), losses)
        losses = jnp.clip(losses, *anchors[:, 0])
    is_sample = jnp.array([ball.radius == 0 for ball in balls], bool)
    references = [at(ball.reference.levels, layout.points[k]) for k, ball in enumerate(balls)]
    losses = _on_sample(is_sample, references, losses)
    opens = (shown[1:] > shown[:-1]) | (losses[1:] > losses[:-1])

    placement, (atom_levels, atoms) = None, problem.distortion.atoms()
    if program.has_variance:
        is_open = [limit is None for limit in problem.limits]
        cells = context.densities, path.levels, pins < 0, is_real
        placement = spare.choose(program, *cells, atom_levels.astype(float), is_open)
        has_spread = problem.locate(jnp.ones(2))[1] > 0
        placement = placement._replace(mass=placement.mass * (has_spread & ~is_sample.any()))
    masses = jnp.where(is_real, program.masses, 0)
    multipliers, freedom = _binding(program, path)
    return Structure(
        layout=layout,
        frame=frame,
        unit=context.unit,
        whole=context.whole,
        cells=Cells(masses, masses * context.densities, atoms / context.unit, program.centres),
        levels=levels,
        distances=levels - program.centres,
        radii=program.radii,
        multipliers=multipliers,
        freedom=freedom,
        is_flat=(path.curvature < _FLAT) | (program.spare(path.levels) > 0),
        pins=pins,
        steps=jnp.cumsum(jnp.pad(opens, (1, 0)), dtype=jnp.int32),
        losses=losses,
        placement=placement,
        is_sample=is_sample,
    )


def _binding(program: Program, path: Path) -> tuple[Array, Array]:
    """The multipliers, with exact zeros for slack constraints, and how they are free to move."""
    excesses, roundings = _excesses(program, path)
    binds = excesses > -FEASIBLE * roundings
    binds &= abs(path.multipliers) > 0
    if program.mean is not None:
        is_exact = program.mean[0] == program.mean[1]
        binds = binds.at[0].set(binds[0] | is_exact)
    multipliers, freedom = jnp.where(binds, path.multipliers, 0), jnp.diag(binds.astype(float))
    if not program.has_variance:
        return multipliers, freedom
    # Spare variance adds to every squared distance, so the spheres' prices then sum to 0.
    is_spare, index = program.spare(path.levels) > 0, np.arange(len(multipliers))
    of_variance = jnp.where(is_spare, -multipliers[2:].sum(), path.multipliers[1])
    row = jnp.where(is_spare, -1.0 * (binds & (index > 1)), index == 1)
    return multipliers.at[1].set(of_variance), freedom.at[1].set(row)


def _pins(
    program: Program, path: Path, anchors: Float[Array, "2 anchors"], edges: Array
) -> Int[Array, " cells"]:
    """The anchor on which each level rests, as an index into the flattened anchors, or -1.

    Of equal floors the earliest holds all the cells that the others do, as does the latest ceiling.
    """
    assert program.limits is not None
    levels, count = path.levels, anchors.shape[1]
    starts = jnp.append(0, edges)[:, None]
    stops = jnp.append(len(levels), edges)[:, None]
    on_floor, on_ceiling = levels == anchors[:, :, None]
    floor = jnp.where(on_floor, starts, len(levels) + 1).argmin(0)
    ceiling = count + jnp.where(on_ceiling, stops, -1).argmax(0)
    prices = path.multipliers
    push = program.gains[0] - prices[0] - (prices[1:, None] * (levels - program.centres)).sum(0)
    is_held_up, is_held_down = levels == program.limits
    prefers_ceiling: Bool[Array, " cells"] = jnp.where(
        is_held_up == is_held_down, push > 0, is_held_down
    )
    has_floor, has_ceiling = on_floor.any(0), on_ceiling.any(0)
    takes_ceiling = has_ceiling & (prefers_ceiling | ~has_floor)
    return jnp.select([takes_ceiling, has_floor], [ceiling, floor], -1).astype(jnp.int32)
