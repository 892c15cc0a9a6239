"""One node of the general search, from its bound to its children.

A node is bounded by its Lagrangian on a lattice of levels, minimised by cutting planes. The mixture
of paths that comes with the bound is polished into a true law. If a gap is left, its main cause is
removed: the lattice is refined, the intervals are halved, or the corridor is split.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from . import boxes, corridor, ends, forks, lattice
from .cells import reach
from .corridor import Corridor, Fork
from .cutting_planes import Column, Goal, Mixture, minimise
from .lattice import Lattice
from .paths import Windows, best_path
from .polish import Draft, polish
from .setting import Setting
from .staircase import pick
from .standard import Problem, substitute
from .stationarity import Point

_FORK_LEVELS = 16
"""So many of a node's limits are knots. Any older one is rounded outwards."""

_STALLS = 2
"""After so many forks in a row that gained nothing, one is chosen by another rule."""

_LAW_LEVELS = 14
"""So many levels of the best law are knots, at which the lattice then has no excess."""

_OLDER_KNOTS = 48
"""So many knots of earlier refinements are kept, or the best path hops between coarse places."""

_STRIKES = 6
"""A node is closed after so many refinements in a row that did not halve its gap."""

_IDLE = 0.03
"""A smaller share of a node's gap is not worth acting on."""

_POLISH_EVERY = 4
"""A mixture whose own law is worse than the best one is polished only once in so many steps."""

_NO_LAW = -1e4
"""Until a law is known, a node with a bound below this counts as empty."""


class Node(NamedTuple):
    corridor: Corridor
    box: boxes.Box
    mesh: Float[Array, " mesh"]
    forks: Float[Array, " forks"]
    multipliers: Float[Array, " order"]
    strikes: Array
    stalls: Array


class Best(NamedTuple):
    point: Point
    value: Array
    merit: Array
    cell_value: Array
    """Its value under the cells of φ, which is what the bounds can come down to."""


def whole(setting: Setting) -> Node:
    problem = setting.view.problem
    start = jnp.zeros(problem.order).at[-1].set(0.5 * ends.escape_side(problem))
    return Node(
        corridor.whole(setting.cells),
        jnp.array([[0.0, 0.0], [1.0, 1.0]]),
        jnp.sinh(np.linspace(-2.2, 2.2, _fresh_knots(problem) + _OLDER_KNOTS)),
        jnp.full(_FORK_LEVELS, jnp.nan),
        start * (1 + 2 * jnp.maximum(setting.ends.rate, 0)),
        jnp.asarray(0),
        jnp.asarray(0),
    )


def visit(
    setting: Setting,
    node: Node,
    before: Array,
    known: Best,
    steps: Array,
    slack: Array,
    tolerance: Array,
) -> tuple[Array, Best, Node, Array]:
    """The node's new bound, the best law so far, two children, and which of those are alive.

    The search aims at a gap of `slack`, and is certified within `tolerance`.
    """
    points = _lattice(setting, node, known.point)
    mixture = _relax(setting, node, points, known, slack)
    # The first law came with no multipliers. Should it be optimal, those of the root are its own.
    first = known.point
    prices = substitute(mixture.multipliers, *boxes.frame(setting.view, first.place))
    first = first._replace(multipliers=jnp.where(steps == 0, prices, first.multipliers))
    known = known._replace(point=first)
    bound = jnp.fmin(mixture.bound, before)

    def pursue() -> tuple[Best, Node, Array]:
        gap = bound - known.cell_value
        stalls = jnp.where(before - bound < _IDLE * gap, node.stalls + 1, 0)
        fork, excess = forks.choose(node.corridor, points, mixture, stalls >= _STALLS)
        best = lax.cond(
            (excess <= gap) | (steps % _POLISH_EVERY == 0),
            lambda: _improve(setting, node, points, mixture, known),
            lambda: known,
        )
        parent = node._replace(stalls=stalls % _STALLS)
        return best, *_children(
            setting, parent, points, mixture, fork, (before, bound), (known, best), tolerance
        )

    def prune() -> tuple[Best, Node, Array]:
        return known, jax.tree.map(lambda part: jnp.stack([part, part]), node), jnp.zeros(2, bool)

    return bound, *lax.cond(bound > cutoff(known, slack), pursue, prune)


def _fresh_knots(problem: Problem) -> int:
    """How many knots a refinement places."""
    return 576 if problem.distortion.is_curved else 24


def incumbent(setting: Setting, point: Point, value: Array, merit: Array) -> Best:
    if not setting.view.problem.distortion.is_curved:
        return Best(point, value, merit, value)
    payoffs = setting.view.moved(point.place).payoff(point.law.levels)
    excess = point.law.value(setting.cells, payoffs) - setting.value(point.law, point.place)
    return Best(point, value, merit, value + jnp.nan_to_num(jnp.maximum(excess, 0)))


def cutoff(best: Best, tolerance: Array) -> Array:
    return jnp.where(best.value > -jnp.inf, best.cell_value, _NO_LAW) + tolerance


def _lattice(setting: Setting, node: Node, best: Point) -> Lattice:
    view = setting.view
    fixed, (mean, std) = setting.knots, boxes.frame(view, best.place)
    steps = (best.law.masses > 0).sum()
    chosen = jnp.arange(_LAW_LEVELS) * jnp.maximum(steps, _LAW_LEVELS) // _LAW_LEVELS
    law = mean + std * best.law.levels[chosen]
    knots = [fixed, node.mesh, node.forks, law]
    knots = jnp.clip(jnp.nan_to_num(jnp.concatenate(knots)), fixed.min(), fixed.max())
    return lattice.build(view, jnp.sort(knots))


def _relax(setting: Setting, node: Node, points: Lattice, best: Best, tolerance: Array) -> Mixture:
    view, (masses, weights, _, low, high) = setting.view, node.corridor
    problem = view.problem
    (least, _), (most, widest) = boxes.frame(view, node.box[0]), boxes.frame(view, node.box[1])
    lowest, highest = reach(masses)
    low, high = (
        jnp.maximum(low, least + widest * lowest[:-1]),
        jnp.minimum(high, most + widest * highest[1:]),
    )
    low, high = (
        jnp.where(masses + weights > 0, low, -jnp.inf),
        jnp.where(masses + weights > 0, high, jnp.inf),
    )
    is_empty = (
        jnp.maximum(low, view.support[0]) > jnp.minimum(high, view.support[1]) + 1e-12
    ).any()
    windows = Windows(masses, weights, *points.window(low, high))

    def oracle(multipliers: Array) -> tuple[Array, Column]:
        value, path = best_path(windows, points.payoffs, points.prices(multipliers))
        column = Column(weights @ points.payoffs[path], points.powers[:, path] @ masses, path)
        return jnp.where(is_empty, -jnp.inf, value), column

    ray = np.eye(problem.order)[-1] * ends.escape_side(problem) * problem.is_open
    goal = Goal(boxes.hull(view, node.box)[0], jnp.asarray(ray), setting.ends.rate)
    mean, std = boxes.frame(view, best.point.place)
    known = substitute(best.point.multipliers, -mean / std, 1 / std)
    guesses = jnp.stack([known, node.multipliers])
    return minimise(oracle, goal, guesses, cutoff(best, tolerance), tolerance, len(masses))


def _improve(setting: Setting, node: Node, points: Lattice, mixture: Mixture, best: Best) -> Best:
    view = setting.view
    place = jnp.clip(mixture.target_shares @ boxes.hull(view, node.box)[1], 0, 1)
    place = jnp.where(abs(place - jnp.round(place)) < 1e-9, jnp.round(place), place)
    mean, std = boxes.frame(view, place)
    draft = Draft(
        (points.levels[mixture.paths] - mean) / std,
        mixture.shares,
        node.corridor.masses,
        substitute(mixture.multipliers, mean, std),
        mixture.escape > 1e-9,
        place,
    )
    point, value, merit = polish(setting, draft, len(best.point.law.masses))
    return pick(merit > best.merit, incumbent(setting, point, value, merit), best)


def _children(
    setting: Setting,
    node: Node,
    points: Lattice,
    mixture: Mixture,
    fork: Fork,
    bounds: tuple[Array, Array],
    bests: tuple[Best, Best],
    tolerance: Array,
) -> tuple[Node, Array]:
    """Two nodes that cover this one, or one that is a finer copy of it, or none; and which."""
    view, cells, multipliers = setting.view, node.corridor, mixture.multipliers
    (before, bound), (old, best) = bounds, bests
    gap = bound - best.cell_value
    mass = points.usage(mixture.paths, mixture.shares[:, None] * cells.masses)
    weight = points.usage(mixture.paths, mixture.shares[:, None] * cells.weights)
    exact = points.levels ** np.arange(1, len(multipliers) + 1)[:, None]
    excess = weight * (points.payoffs - view.payoff(points.levels)) + mass * (
        multipliers @ (exact - points.powers)
    )
    lattice_error = abs(jnp.where(mass + weight > 0, excess, 0)).sum()

    targets, places = boxes.hull(view, node.box)
    centre = mixture.target_shares @ places
    box_error = (targets @ multipliers).max() - (
        boxes.hull(view, jnp.stack([centre, centre]))[0] @ multipliers
    ).max()

    # Much better multipliers are worth a second look before anything is split.
    again = (best.value - old.value > gap) | ~mixture.is_feasible
    try_fork = fork.exists & (node.strikes > _STRIKES // 2)
    if view.problem.distortion.is_curved:  # There the mesh may leave a gap that no fork closes.
        try_fork &= lattice_error < gap
    coarse = (lattice_error > 0.3 * gap) & ~try_fork
    by_box = ~again & ~coarse & (box_error > 0.3 * gap)
    by_fork = ~again & ~coarse & ~by_box & fork.exists
    divides = by_box | by_fork
    strikes = jnp.where(divides | (gap < 0.5 * (before - old.cell_value)), 0, node.strikes + 1)
    # No mesh follows a continuous law to the aim, so being certified is enough.
    if view.problem.distortion.is_curved:
        enough = gap < jnp.where(strikes > 0, 0.9, 0.5) * tolerance
        strikes = jnp.where(coarse & ~again & enough, _STRIKES + 1, strikes)
    fresh = _fresh_knots(view.problem)
    mesh = jnp.append(points.refined(multipliers, mass, weight, fresh), node.mesh[:-fresh])
    refined = node._replace(
        mesh=jnp.where(mixture.is_feasible & (lattice_error > _IDLE * gap), mesh, node.mesh),
        forks=jnp.where(by_fork, _remember(node, fork.level), node.forks),
        multipliers=multipliers,
        strikes=strikes,
    )
    side = boxes.widest_side(view, node.box, places, mixture.target_shares)

    def child(upper: Array) -> Node:
        return refined._replace(
            corridor=pick(by_fork, corridor.split(cells, fork, upper), cells),
            box=jnp.where(by_box, boxes.halve(node.box, side, upper), node.box),
        )

    return jax.vmap(child)(jnp.array([False, True])), jnp.stack([strikes <= _STRIKES, divides])


def _remember(node: Node, level: Array) -> Array:
    """The node's fork levels, newest first, without one that limits nothing or else the oldest."""
    limits, slot = jnp.append(node.corridor.low, node.corridor.high), jnp.arange(_FORK_LEVELS)
    in_use = (node.forks[:, None] == limits).any(1) & (node.forks != level)
    dropped = jnp.where(in_use, _FORK_LEVELS, slot).min()
    return jnp.where(slot <= dropped, jnp.append(level, node.forks[:-1]), node.forks)
