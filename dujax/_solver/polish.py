"""Turn a mixture of lattice paths into a true law, by Newton's method on its stationarity system.

Near an optimum the paths differ only slightly, and their levels must be merged. How slightly is not
known, so several readings are polished side by side. Each is checked, and the best true law wins.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from . import ends
from .cells import corners
from .setting import Setting
from .staircase import Staircase, pick, running
from .stationarity import Point, Shift, identify, moment_errors

_FEASIBLE = 2e-11
"""How far a law may miss a moment, relative to its size."""

_ATOM_MASS = 1e-10
"""The mass of a step that exists only for an atom to read, at a peak of U."""

_TIE = 1e-10
"""Values this close are equal."""

_NEWTON_STEPS, _REPAIR_STEPS = 10, 3
_DAMPING, _SLACK, _STILL = 1e-9, 1e-14, 1e-11


class _Reading(NamedTuple):
    merge: Float[Array, ""]
    """Levels of one cell that are this close are one level."""
    optimise: Bool[Array, ""]
    """If not, the moments are only repaired."""
    escape: Array
    """Whether the top moment must escape (1), must not (-1), or does as in the mixture (0)."""


_READINGS = [(0.2, True, 0), (0.02, True, -1), (2e-3, True, 1), (0.02, False, 0), (0.0, False, 0)]


class Draft(NamedTuple):
    """Paths through cells, with their shares, in the frame of `place`."""

    levels: Float[Array, "paths cells"]
    shares: Float[Array, " paths"]
    masses: Float[Array, " cells"]
    multipliers: Float[Array, " order"]
    escapes: Bool[Array, ""]
    place: Float[Array, " 2"]


def free_edges(setting: Setting) -> int:
    return setting.view.problem.order + 1


def score(setting: Setting, point: Point) -> Array:
    """The value of a point that has the right moments, and -inf for any other."""
    problem = setting.view.problem
    sizes = jnp.array([1 + abs(problem.targets.get(k, 0)) for k in range(1, problem.order + 1)])
    value = value_of(setting, point)
    feasible = (abs(moment_errors(problem, point)) <= _FEASIBLE * sizes).all()
    lower, upper = setting.view.moved(point.place).support
    feasible &= (point.law.levels[0] >= lower - 1e-12) & (point.law.levels[-1] <= upper + 1e-12)
    feasible &= abs(point.law.masses.sum() - 1) < 1e-12
    return jnp.where(feasible & ~jnp.isnan(value), value, -jnp.inf)


def value_of(setting: Setting, point: Point) -> Array:
    """What the law pays, and what the part of the top moment that escapes earns."""
    view = setting.view
    rate = setting.ends.rate * (view.moved(point.place).std / view.std) ** view.problem.order
    return setting.value(point.law, point.place) + jnp.where(
        point.escape > 0, point.escape * rate, 0
    )


def polish(setting: Setting, draft: Draft, size: int) -> tuple[Point, Array, Array]:
    """The best law of at most `size` steps that this draft leads to, its value, and its merit."""

    def attempt(reading: _Reading) -> tuple[Point, Array, Array]:
        def step(state: tuple[Array, Point, Array]) -> tuple[Array, Point, Array]:
            index, old, unrest = state
            optimising = reading.optimise & (index < _NEWTON_STEPS)
            point = _fused(setting, old, optimising * reading.merge / 4)
            point, move = _newton(setting, point, optimising)
            stage_end = jnp.where(optimising, _NEWTON_STEPS, last)
            index = jnp.where(_is_still(old, point), stage_end, index + 1)
            return index, point, jnp.where(optimising, move, unrest)

        last = _NEWTON_STEPS + _REPAIR_STEPS
        start = jnp.asarray(0), _read(setting, draft, reading, size), jnp.asarray(jnp.inf)
        _, point, unrest = lax.while_loop(lambda state: state[0] < last, step, start)
        settled = unrest < 1e-6
        point = point._replace(multipliers=jnp.where(settled, point.multipliers, draft.multipliers))
        return point, score(setting, point), settled

    readings = _Reading(*map(jnp.array, zip(*_READINGS, strict=True)))
    points, values, settled = jax.vmap(attempt)(readings)
    merits = jax.vmap(merit_of)(points, values, settled)
    best = jnp.argmax(merits)
    return jax.tree.map(lambda part: part[best], points), values[best], merits[best]


def _is_still(old: Point, new: Point) -> Array:
    """Whether a step changed the point by rounding alone, so that further ones would too."""
    before, after = (jnp.hstack(jax.tree.leaves(point)) for point in (old, new))
    is_mass = jnp.arange(len(before)) < len(old.law.masses)
    return (abs(after - before) <= _STILL * (abs(before) + ~is_mass)).all()


def _is_remote(law: Staircase) -> Bool[Array, " steps"]:
    """The steps that are so thin and so far out that they may only stand for an escape."""
    return (law.masses > 0) & (law.masses < 1e-8) & (abs(law.levels) > 100)


def merit_of(point: Point, value: Array, is_stationary: Array | bool) -> Array:
    """The value, with ties going to a law that has its moments, and last to an imitated escape."""
    standing = jnp.where(_is_remote(point.law).any(), 0, 1 + (point.escape == 0))
    return value + _TIE * (2 * standing + is_stationary)


def _read(setting: Setting, draft: Draft, reading: _Reading, size: int) -> Point:
    view = setting.view.moved(draft.place)
    problem = view.problem
    # A path with a vanishing share lies far out, and is the top moment escaping.
    shares = jnp.where(draft.shares > jnp.where(reading.escape > 0, 1e-6, 1e-13), draft.shares, 0)
    levels = jnp.where(shares[:, None] > 0, draft.levels, draft.levels[jnp.argmax(shares)])
    masses = _with_atom_steps(view.payoff(levels), shares, draft.masses)
    law = _merged(levels, shares / shares.sum(), masses, reading.merge).tidy(size)
    gone = _is_remote(law) & (reading.escape > 0)
    kept = jnp.where(gone, 0, law.masses)
    point = Point(
        Staircase(kept / kept.sum(), law.levels).tidy(),
        draft.multipliers,
        jnp.zeros(()),
        draft.place,
    )
    missing = -ends.escape_side(problem) * moment_errors(problem, point)[-1]
    escapes = (
        reading.escape + (draft.escapes | (shares != draft.shares).any()) > 0
    ) & problem.is_open
    return point._replace(escape=jnp.where(escapes, jnp.maximum(missing, 0), 0))


def _with_atom_steps(payoffs: Array, shares: Array, masses: Array) -> Array:
    """Give a sliver of mass to each massless cell that pays more than the cells around it."""
    cell = jnp.arange(len(masses))
    before = lax.cummax(jnp.where(masses > 0, cell, 0))
    after = lax.cummin(jnp.where(masses > 0, cell, len(masses) - 1), reverse=True)
    lead = shares @ (payoffs - jnp.maximum(payoffs[:, before], payoffs[:, after]))
    edges = running(masses)
    raised = lax.cummax(edges + jnp.pad(jnp.where(lead > 1e-9, _ATOM_MASS, 0), (1, 0)))
    return masses + jnp.diff(jnp.minimum(raised, edges[-1]) - edges)


def _merged(levels: Array, shares: Array, masses: Array, merge: Array) -> Staircase:
    """Close levels within a cell become one step, which runs on while all its paths are tied."""
    order = jnp.argsort(levels, axis=0)
    ranked = jnp.take_along_axis(levels, order, axis=0)
    apart = jnp.diff(ranked, axis=0) > merge * (1 + jnp.minimum(abs(ranked[1:]), abs(ranked[:-1])))
    in_top = levels >= jnp.where(apart, ranked[1:], -jnp.inf).max(0)
    in_bottom = levels <= jnp.where(apart, ranked[:-1], jnp.inf).min(0)
    common = in_top[:, :-1] & in_bottom[:, 1:]
    tied = common.any(0) & (~common | (levels[:, :-1] == levels[:, 1:])).all(0)
    step = jnp.cumsum(jnp.vstack([jnp.pad(~tied, (1, 0)), apart]).T.ravel())
    parts, ranked = (shares[order] * masses).T.ravel(), ranked.T.ravel()
    sums = jnp.zeros((len(parts), 2)).at[step].add(jnp.column_stack([parts, parts * ranked]))
    means = jnp.where(sums[:, 0] > 0, sums[:, 1] / sums[:, 0], jnp.inf)
    means, totals = lax.sort_key_val(means, sums[:, 0])
    return Staircase(totals, means)


def _fused(setting: Setting, point: Point, nearness: Array) -> Point:
    """Join near levels that no corner of a linear φ parts: two of them make the system singular."""
    weights, (masses, levels) = setting.view.problem.weights, point.law
    if weights.is_curved:
        return point
    at_corner = (abs(running(masses)[1:-1, None] - corners(weights)) <= 3 * _ATOM_MASS).any(1)
    joins = (jnp.diff(levels) < nearness * (1 + abs(levels[1:]))) & ~at_corner
    levels = jnp.where(jnp.pad(joins, (1, 0)), -jnp.inf, levels)
    return point._replace(law=Staircase(masses, levels).tidy())


def _newton(setting: Setting, point: Point, optimising: Array) -> tuple[Point, Array]:
    """One step, and its size. Without `optimising`, the least move that restores the moments."""
    problem = setting.view.problem
    prices = jnp.where(optimising, point.multipliers, 0)
    system = identify(setting, point._replace(multipliers=prices), free_edges(setting))
    gradient = jax.grad(
        lambda at: optimising * system.objective(problem, at) - system.penalty(problem, at)
    )
    damping = jnp.where(optimising, _DAMPING, 1)
    residual, _, inverse = system.linearised(
        problem, gradient, system.no_shift(problem), damping, _SLACK
    )
    shift: Shift = jax.tree.map(jnp.negative, inverse(residual))
    (_, levels), multipliers, escape, place = system.shifted(problem, shift)
    place = jnp.clip(place, 0, 1)

    # Levels and edges stop at the next anchor or corner, where the next step finds them pinned.
    anchors, moved = (system.anchors(problem, at) for at in (point.place, place))
    old = point.law.levels
    levels = jnp.clip(levels, old - (1 + abs(old)) / 2, old + (1 + abs(old)) / 2)
    if len(anchors):
        levels = _confined(old, levels, anchors, moved)
        levels = jnp.where(system.level_pins >= 0, moved[system.level_pins], levels)
    edges, pins = running(point.law.masses), corners(problem.weights)
    moves = system.edge_moves(problem, shift)
    stopped = _confined(edges, edges + moves, pins, pins)
    change = jnp.diff(jnp.where(stopped == edges + moves, moves, stopped - edges))
    masses = point.law.masses
    masses += change * jnp.minimum(1, jnp.where(change < 0, masses / -change, 1).min())
    law = Staircase(jnp.where(masses > 1e-14 * point.law.masses, masses, 0), levels).tidy()

    multipliers = jnp.where(optimising, multipliers, point.multipliers)
    size = (point.law.masses * abs(shift.levels)).sum() + abs(shift.border).max()
    moved = Point(law, multipliers, jnp.maximum(escape, 0), place)
    return pick(jnp.isfinite(size), moved, point), size


def _confined(old: Array, new: Array, stops: Array, moved_stops: Array) -> Array:
    """`new`, but not past any stop that `old` had not passed."""
    low = jnp.where(stops < old[:, None], moved_stops, -jnp.inf).max(1, initial=-jnp.inf)
    high = jnp.where(stops > old[:, None], moved_stops, jnp.inf).min(1, initial=jnp.inf)
    return jnp.clip(new, low, high)
