"""The general search: branch and bound over corridors of quantile functions.

It serves every problem. A node is bounded by its Lagrangian on a lattice of levels, minimised by
cutting planes. The mixture of paths that comes with the bound is polished into a true law. If a
gap is left, its main cause is removed: the lattice is refined, the intervals are halved, or the
corridor is split.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._model.moment_space import feasible_law
from . import boxes, corridor, ends, forks, lattice
from .cells import reach
from .corridor import Corridor, Fork
from .cutting_planes import Column, Goal, Mixture, minimise
from .lattice import Lattice
from .paths import Windows, best_path
from .polish import Draft, merit_of, polish, score
from .setting import Setting, sample_levels
from .staircase import Staircase, pick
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

_PATIENCE = 100
"""After about so many steps, the aim starts to give way towards the tolerance."""

_NO_LAW = -1e4
"""Until a law is known, a node with a bound below this counts as empty."""


class _Node(NamedTuple):
    corridor: Corridor
    box: boxes.Box
    mesh: Float[Array, " mesh"]
    forks: Float[Array, " forks"]
    multipliers: Float[Array, " order"]
    strikes: Array
    stalls: Array


class _Best(NamedTuple):
    point: Point
    value: Array
    merit: Array
    cell_value: Array
    """Its value under the cells of φ, which is what the bounds can come down to."""


class _State(NamedTuple):
    nodes: _Node
    bounds: Float[Array, " slots"]
    """-inf marks a free slot."""
    closed: Array
    """The highest bound of a node that has left the pool."""
    best: _Best
    steps: Array


def search(
    setting: Setting, aim: Array, tolerance: Array, max_steps: Array, rounding: float
) -> tuple[Point, Array]:
    """The best point found, and a bound on the value of every law.

    `rounding` is the relative precision of the caller's moments.
    """
    problem = setting.view.problem
    setting, unseen = _with_peaks(setting)
    slots = 64 if problem.distortion.is_curved else 256
    start = jnp.zeros(problem.order).at[-1].set(0.5 * ends.escape_side(problem))
    root = _Node(
        corridor.whole(setting.cells),
        jnp.array([[0.0, 0.0], [1.0, 1.0]]),
        jnp.sinh(np.linspace(-2.2, 2.2, _fresh_knots(problem) + _OLDER_KNOTS)),
        jnp.full(_FORK_LEVELS, jnp.nan),
        start * (1 + 2 * jnp.maximum(setting.ends.rate, 0)),
        jnp.asarray(0),
        jnp.asarray(0),
    )
    best, unique = _first_law(setting, len(root.corridor.masses) + 12, rounding)
    nodes = jax.tree.map(lambda part: jnp.broadcast_to(part, (slots, *part.shape)), root)
    bounds = jnp.full(slots, -jnp.inf).at[0].set(jnp.where(unique, best.value, jnp.inf))

    def room(state: _State) -> Array:
        """The part of the tolerance that the cells of φ leave."""
        allowed = tolerance * problem.gap_unit(state.best.value)
        return jnp.fmax(allowed - (state.best.cell_value - state.best.value), allowed / 4)

    def slack(state: _State) -> Array:
        return jnp.minimum(aim * (1 + (state.steps / _PATIENCE) ** 4), 0.8 * room(state))

    def unfinished(state: _State) -> Array:
        is_open = state.bounds.max() > _cutoff(state.best, slack(state))
        return is_open & (state.steps < max_steps) & ~unique

    state = lax.while_loop(
        unfinished,
        lambda state: _expand(setting, state, slack(state), room(state)),
        _State(nodes, bounds, jnp.asarray(-jnp.inf), best, jnp.asarray(0)),
    )
    return state.best.point, jnp.maximum(state.bounds.max(), state.closed) + unseen


def _fixed_knots(setting: Setting) -> Array:
    view = setting.view
    grid = sample_levels(view)
    knots = jnp.concatenate([grid, view.pieces.knots, view.level(setting.kinks)])
    return jnp.clip(jnp.nan_to_num(knots), grid[0], grid[-1])


def _with_peaks(setting: Setting) -> tuple[Setting, Array]:
    """The setting with U's narrow peaks, and how much any that are left out could add."""
    peaks, unseen = lattice.audit(setting.view, jnp.sort(_fixed_knots(setting)))
    return setting._replace(peaks=peaks), unseen


def _fresh_knots(problem: Problem) -> int:
    """How many knots a refinement places."""
    return 576 if problem.distortion.is_curved else 24


def _first_law(setting: Setting, size: int, rounding: float) -> tuple[_Best, Array]:
    """Some law with the given moments, and whether it is the only one."""
    problem = setting.view.problem
    place = jnp.array([0.5, 0.0] if problem.has_intervals else [1.0, 1.0])
    support = setting.view.moved(place).support
    limits = [
        None if limit is None else z for limit, z in zip(problem.limits, support, strict=True)
    ]
    shape = {power: moment for power, moment in problem.targets.items() if power > 2}
    masses, levels, unique = feasible_law(shape, *limits, tolerance=rounding)
    law = Staircase(masses, levels).tidy(size)
    point = Point(law, jnp.zeros(problem.order), jnp.zeros(()), place)
    unique &= not problem.has_intervals
    value = jnp.where(unique, setting.value(law, place), score(setting, point))
    return _incumbent(setting, point, value, merit_of(point, value, False) - 1e-12), unique


def _incumbent(setting: Setting, point: Point, value: Array, merit: Array) -> _Best:
    if not setting.view.problem.distortion.is_curved:
        return _Best(point, value, merit, value)
    payoffs = setting.view.moved(point.place).payoff(point.law.levels)
    excess = point.law.value(setting.cells, payoffs) - setting.value(point.law, point.place)
    return _Best(point, value, merit, value + jnp.nan_to_num(jnp.maximum(excess, 0)))


def _cutoff(best: _Best, tolerance: Array) -> Array:
    return jnp.where(best.value > -jnp.inf, best.cell_value, _NO_LAW) + tolerance


def _lattice(setting: Setting, node: _Node, best: Point) -> Lattice:
    view = setting.view
    fixed, (mean, std) = _fixed_knots(setting), boxes.frame(view, best.place)
    steps = (best.law.masses > 0).sum()
    chosen = jnp.arange(_LAW_LEVELS) * jnp.maximum(steps, _LAW_LEVELS) // _LAW_LEVELS
    law = mean + std * best.law.levels[chosen]
    knots = [fixed, setting.peaks, node.mesh, node.forks, law]
    knots = jnp.clip(jnp.nan_to_num(jnp.concatenate(knots)), fixed.min(), fixed.max())
    return lattice.build(view, jnp.sort(knots))


def _relax(
    setting: Setting, node: _Node, points: Lattice, best: _Best, tolerance: Array
) -> Mixture:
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
    return minimise(oracle, goal, guesses, _cutoff(best, tolerance), tolerance, len(masses))


def _expand(setting: Setting, state: _State, slack: Array, tolerance: Array) -> _State:
    # When slots run short, the node that is nearest to being closed goes first, and frees one.
    is_open = state.bounds > _cutoff(state.best, slack)
    crowded = is_open.sum() > 0.8 * len(is_open)
    slot = jnp.argmax(jnp.where(is_open, jnp.where(crowded, -state.bounds, state.bounds), -jnp.inf))
    node: _Node = jax.tree.map(lambda part: part[slot], state.nodes)
    points = _lattice(setting, node, state.best.point)
    mixture = _relax(setting, node, points, state.best, slack)
    # The first law came with no multipliers. Should it be optimal, those of the root are its own.
    first = state.best.point
    prices = substitute(mixture.multipliers, *boxes.frame(setting.view, first.place))
    first = first._replace(multipliers=jnp.where(state.steps == 0, prices, first.multipliers))
    state = state._replace(best=state.best._replace(point=first))
    before = state.bounds[slot]
    bound = jnp.fmin(mixture.bound, before)

    def pursue() -> tuple[_Best, _Node, Array]:
        gap = bound - state.best.cell_value
        stalls = jnp.where(before - bound < _IDLE * gap, node.stalls + 1, 0)
        fork, excess = forks.choose(node.corridor, points, mixture, stalls >= _STALLS)
        best = lax.cond(
            (excess <= gap) | (state.steps % _POLISH_EVERY == 0),
            lambda: _improve(setting, node, points, mixture, state.best),
            lambda: state.best,
        )
        parent = node._replace(stalls=stalls % _STALLS)
        return best, *_children(
            setting, parent, points, mixture, fork, (before, bound), (state.best, best), tolerance
        )

    def prune() -> tuple[_Best, _Node, Array]:
        return (
            state.best,
            jax.tree.map(lambda part: jnp.stack([part, part]), node),
            jnp.zeros(2, bool),
        )

    best, children, alive = lax.cond(bound > _cutoff(state.best, slack), pursue, prune)
    # The second child takes a free slot or, in a full pool, that of the least promising node.
    other = jnp.argmin(state.bounds.at[slot].set(jnp.inf))
    closed = jnp.maximum(state.closed, jnp.where(alive[0], -jnp.inf, bound))
    closed = jnp.maximum(closed, jnp.where(alive[1], state.bounds[other], -jnp.inf))
    slots = jnp.stack([slot, jnp.where(alive[1], other, len(state.bounds))])
    return _State(
        jax.tree.map(lambda pool, new: pool.at[slots].set(new, mode="drop"), state.nodes, children),
        state.bounds.at[slots].set(jnp.where(alive, bound, -jnp.inf), mode="drop"),
        closed,
        best,
        state.steps + 1,
    )


def _improve(
    setting: Setting, node: _Node, points: Lattice, mixture: Mixture, best: _Best
) -> _Best:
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
    return pick(merit > best.merit, _incumbent(setting, point, value, merit), best)


def _children(
    setting: Setting,
    node: _Node,
    points: Lattice,
    mixture: Mixture,
    fork: Fork,
    bounds: tuple[Array, Array],
    bests: tuple[_Best, _Best],
    tolerance: Array,
) -> tuple[_Node, Array]:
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

    def child(upper: Array) -> _Node:
        return refined._replace(
            corridor=pick(by_fork, corridor.split(cells, fork, upper), cells),
            box=jnp.where(by_box, boxes.halve(node.box, side, upper), node.box),
        )

    return jax.vmap(child)(jnp.array([False, True])), jnp.stack([strikes <= _STRIKES, divides])


def _remember(node: _Node, level: Array) -> Array:
    """The node's fork levels, newest first, without one that limits nothing or else the oldest."""
    limits, slot = jnp.append(node.corridor.low, node.corridor.high), jnp.arange(_FORK_LEVELS)
    in_use = (node.forks[:, None] == limits).any(1) & (node.forks != level)
    dropped = jnp.where(in_use, _FORK_LEVELS, slot).min()
    return jnp.where(slot <= dropped, jnp.append(level, node.forks[:-1]), node.forks)
