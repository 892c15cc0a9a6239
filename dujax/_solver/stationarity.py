"""The stationarity system of a staircase whose structure is held fixed.

A level is free, or pinned to an anchor: a kink of U or a limit. An edge between steps is free,
pinned to a corner of φ, or (on the grid of a curved φ) fixed. Pinned things move with their pins,
so the Lagrangian is smooth in the free ones and in every number of the problem. Newton's method on
its gradient polishes a law, and the implicit function theorem on it gives all derivatives.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from . import ends, kinks
from .cells import corners
from .setting import Setting
from .staircase import Staircase, remaining, running
from .standard import Problem

_ON_ANCHOR = 1e-7
"""A level this close to an anchor is pinned. At an optimum, a wrong pin changes no gradient."""

_ON_CORNER = 3e-10
"""An edge this close to a corner is pinned; an atom's own step is thinner than this."""

_REAL_JUMP = 0.01
"""Under a curved φ, a smaller jump (times the root of the mass beyond it) belongs to the grid."""


class Point(NamedTuple):
    """A tidy law with its multipliers, in the frame of `place`."""

    law: Staircase
    multipliers: Float[Array, " order"]
    escape: Float[Array, ""]
    """How much of the top moment has escaped; 0 if that is not allowed."""
    place: Float[Array, " 2"]


class Shift(NamedTuple):
    """A move of the free unknowns. The Hessian is diagonal in `levels`; `border` is the rest."""

    levels: Float[Array, " steps"]
    border: Float[Array, " border"]


def _anchors(problem: Problem, found: Array) -> Float[Array, " anchors"]:
    limits = [jnp.reshape(limit, 1) for limit in problem.limits if limit is not None]
    return jnp.concatenate([*limits, problem.utility.kinks().astype(found.dtype), found])


def _first_match(matches: Bool[Array, "items pins"]) -> Int[Array, " items"]:
    """The first matching pin of each item, or -1."""
    pins = matches.shape[1]
    if pins == 0:
        return jnp.full(len(matches), -1)
    first = jnp.where(matches, jnp.arange(pins), pins).min(1)
    return jnp.where(first < pins, first, -1)


class System(NamedTuple):
    """A point and its structure. It holds no part of the problem, which its methods are given."""

    point: Point
    level_pins: Int[Array, " steps"]
    edge_pins: Int[Array, " steps+1"]
    free_edges: Int[Array, " free"]
    """Padded with -1."""
    reads: Int[Array, " atoms"]
    tail_steps: Bool[Array, "2 steps"]
    end_masses: Float[Array, " 2"]
    growth: Float[Array, " 2"]
    earning: Bool[Array, " 2"]
    kinks: Float[Array, " kinks"]
    widening: Float[Array, ""]
    """What is added to a deviation of 0."""
    origin: Float[Array, ""]
    scale: Float[Array, ""]

    def no_shift(self, problem: Problem) -> Shift:
        size = len(self.free_edges) + problem.order + 1 + 2 * problem.has_intervals
        return Shift(jnp.zeros_like(self.point.law.levels), jnp.zeros(size, self.scale.dtype))

    def frame(self, problem: Problem, place: Array) -> tuple[Array, Array]:
        mean, std = problem.locate(place)
        return mean, std + self.widening

    def anchors(self, problem: Problem, place: Array) -> Float[Array, " anchors"]:
        """As levels."""
        mean, std = self.frame(problem, place)
        found = (
            kinks.follow(problem.utility, self.kinks, mean, std) if len(self.kinks) else self.kinks
        )
        losses = _anchors(problem, found)
        real = losses < jnp.inf
        return jnp.where(real, problem.sign * (jnp.where(real, losses, mean) - mean) / std, jnp.inf)

    def edge_moves(self, problem: Problem, shift: Shift) -> Float[Array, " steps+1"]:
        edge = jnp.arange(len(self.edge_pins))
        moves = jnp.where(
            edge == self.free_edges[:, None], shift.border[: len(self.free_edges), None], 0
        )
        return moves.sum(0) + self.pin_moves(problem)

    def pin_moves(self, problem: Problem) -> Float[Array, " steps+1"]:
        """Zeros, with the derivative of the corner to which each edge is pinned."""
        pins = corners(problem.weights)
        if len(pins) == 0:
            return jnp.zeros(len(self.edge_pins), self.scale.dtype)
        return jnp.where(self.edge_pins >= 0, (pins - lax.stop_gradient(pins))[self.edge_pins], 0)

    def spread_value(self, problem: Problem, shift: Shift, payoffs: Array) -> Array:
        """What the steps pay under the density of φ.

        Each free edge hands the weight that it passes from one step to the other. A shift then
        needs φ's derivatives at those few edges alone, however long the staircase.
        """
        masses, moves, weights = self.point.law.masses, self.pin_moves(problem), problem.weights
        heads, tails = running(masses) + moves, remaining(masses) - moves
        value = jnp.sum(weights.weights_between(heads, tails) * payoffs)
        edge, is_free = self.free_edges, self.free_edges > 0
        moves = jnp.where(is_free, shift.border[: len(edge)], 0)[:, None] * np.array([0, 1], bool)
        heads, tails = (jnp.where(is_free, part[edge], 0.5)[:, None] for part in (heads, tails))
        passed = jax.vmap(weights.weights_between)(heads + moves, tails - moves)[:, 0]
        return value + jnp.sum(passed * (payoffs[edge - 1] - payoffs[edge]))

    def shifted(self, problem: Problem, shift: Shift) -> Point:
        (masses, levels), multipliers, escape, place = self.point
        rest, order = shift.border[len(self.free_edges) :], problem.order
        given = np.array([power in problem.targets for power in range(1, order + 1)])
        if problem.has_intervals:
            place += jnp.where((place > 0) & (place < 1), rest[order + 1 :], 0)
        levels, anchors = levels + shift.levels, self.anchors(problem, place)
        if len(anchors):
            levels = jnp.where(self.level_pins >= 0, anchors[self.level_pins], levels)
        return Point(
            Staircase(masses + jnp.diff(self.edge_moves(problem, shift)), levels),
            jnp.where(given, multipliers + rest[:order], 0),
            jnp.where(escape > 0, escape + rest[order], 0),
            place,
        )

    def objective(self, problem: Problem, shift: Shift) -> Array:
        """The value of the shifted point, in the caller's units times sign / scale."""
        (_, levels), _, escape, place = self.shifted(problem, shift)
        (mean, std), weights, sign = self.frame(problem, place), problem.weights, problem.sign
        base = lax.stop_gradient(problem.utility(self.origin))

        def payoff(z: Array) -> Array:
            return sign * (problem.utility(mean + sign * std * z) - base) / self.scale

        payoffs, atoms = payoff(levels), weights.atoms()[1]
        if not problem.utility.is_curved and len(heights := problem.utility.heights()):
            # A shift of U then has no effect on a pinned level, not even by rounding.
            knot = self.level_pins - sum(limit is not None for limit in problem.limits)
            payoffs = jnp.where(knot >= 0, sign * (heights[knot] - base) / self.scale, payoffs)
        value = jnp.sum(atoms * payoffs[self.reads]) if len(atoms) else jnp.zeros_like(base)
        if weights.has_density:
            value += self.spread_value(problem, shift, payoffs)
        if weights.is_curved:
            exponents = ends.local_exponents(weights, self.end_masses)
            bonus = ends.tail_bonus(weights, self.end_masses, self.growth, exponents)
            value += bonus @ jnp.where(self.tail_steps, payoffs, 0).sum(1)
        if problem.utility.is_curved and weights.has_density:
            # Where nothing is earned, the level of a real step stands in for the far one.
            far = jnp.asarray(
                jnp.finfo(levels.dtype).max ** (1 / (problem.order + 4)), levels.dtype
            )
            far = jnp.minimum(far, 2.0**40) * np.array([-1, 1], levels.dtype)
            rates = ends.far_rates(
                lambda z: payoff(jnp.where(self.earning, z, levels[0])), weights, problem.order, far
            )
            value += escape * jnp.where(self.earning, rates, 0).sum()
        # Weights are differentiated freely, so the base counts with whatever they sum to.
        whole = weights(jnp.ones_like(base))
        return value + sign * base / self.scale * (whole - lax.stop_gradient(whole))

    def penalty(self, problem: Problem, shift: Shift) -> Array:
        """The multipliers times the errors in the moments."""
        point = self.shifted(problem, shift)
        return jnp.sum(point.multipliers * moment_errors(problem, point))

    def lagrangian(self, problem: Problem, shift: Shift) -> Array:
        return self.objective(problem, shift) - self.penalty(problem, shift)

    def linearised(
        self,
        problem: Problem,
        gradient: Callable[[Shift], Shift],
        at: Shift,
        damping: Array | float,
        slack: float,
    ) -> tuple[Shift, Callable[[Shift], Shift], Callable[[Shift], Shift]]:
        """`gradient(at)`, its Jacobian as a function, and a regularised inverse of that.

        `damping` holds back the law and `slack` the multipliers. They make the inverse exist where
        the optimum is not unique, and leave pinned unknowns, which the system ignores, at rest.
        """
        residual, hessian = jax.linearize(gradient, at)
        size, masses = len(at.border), self.point.law.masses
        directions = jnp.eye(size + 1, dtype=masses.dtype)
        columns = jax.vmap(hessian)(Shift(directions[:, :1] + 0 * masses, directions[:, 1:]))
        diagonal = columns.levels[0] - damping * jnp.where(masses > 0, masses, 1)
        coupling, corner = columns.levels[1:], columns.border[1:]
        thinnest = jnp.minimum(masses[self.free_edges - 1], masses[self.free_edges])
        regulariser = jnp.concatenate(
            [
                -damping / jnp.where(self.free_edges > 0, thinnest, 1),
                jnp.full(problem.order, slack, masses.dtype),
                jnp.full(size - len(self.free_edges) - problem.order, -damping, masses.dtype),
            ]
        )
        through_levels = jnp.matmul(coupling, (coupling / diagonal).T, precision="highest")
        schur = corner + jnp.diag(regulariser) - through_levels

        def inverse(rhs: Shift) -> Shift:
            reduced = rhs.border - (coupling * (rhs.levels / diagonal)).sum(1)
            border = jnp.linalg.solve(schur, reduced)
            return Shift((rhs.levels - (border[:, None] * coupling).sum(0)) / diagonal, border)

        return residual, hessian, inverse


def moment_errors(problem: Problem, point: Point) -> Float[Array, " order"]:
    errors = [
        point.law.moment(power) - problem.targets[power] if power in problem.targets else 0
        for power in range(1, problem.order + 1)
    ]
    errors[-1] += ends.escape_side(problem) * point.escape
    return jnp.array(errors, point.escape.dtype)


def identify(setting: Setting, point: Point, most_free: int) -> System:
    """Read the structure off a point. At most `most_free` edges, the largest jumps, are free."""
    view = setting.view.moved(point.place)
    problem, (masses, levels) = view.problem, point.law
    anchors = view.level(_anchors(problem, setting.kinks))
    level_pins = _first_match(abs(levels[:, None] - anchors) <= _ON_ANCHOR)

    heads, tails = running(masses), remaining(masses)
    inner = (heads > 0) & (tails > 0)
    on_corner = abs(heads[:, None] - corners(problem.weights)) <= _ON_CORNER
    edge_pins = _first_match(on_corner & inner[:, None])
    jumps = jnp.pad(jnp.diff(levels), 1) * jnp.sqrt(jnp.minimum(heads, tails))
    least = _REAL_JUMP if problem.distortion.is_curved else 0
    jumps = jnp.where(inner & (edge_pins < 0) & (jumps > least), jumps, 0)
    free_edges = []
    for _ in range(most_free):
        free_edges.append(jnp.where(jumps.max() > 0, jnp.argmax(jumps), -1))
        jumps = jnp.where(jnp.arange(len(jumps)) == free_edges[-1], 0, jumps)

    return System(
        point,
        level_pins,
        edge_pins,
        jnp.array(free_edges, int),
        point.law.reads(problem.weights.atoms()[0], view.payoff(levels)),
        setting.tail_steps(point.law),
        setting.end_masses,
        setting.ends.growth,
        setting.ends.earning,
        setting.kinks,
        view.std - problem.locate(point.place)[1],
        view.origin,
        view.scale,
    )
