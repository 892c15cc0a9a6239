"""The Lagrangian of a staircase whose structure is held fixed, in terms of the user's own numbers.

A level is free, or pinned to an anchor: a knot, a jump, a limit, a known quantile or a reference's
point. An edge between steps is free, pinned to a corner, or (on the grid of a curved φ) fixed.
Pinned things move with their pins, so the Lagrangian is smooth in the free ones and in every number
of the problem. It takes a `Shift` of the free ones, which is zero but for its derivative.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._model.law import Law
from ..._model.utilities.base import AbstractUtility
from ..arrays import at
from ..describe import ends
from ..describe.frame import Frame
from ..distances import OF_ORDER
from ..problem import Problem
from ..staircase import Edges, Profile, Staircase
from .corners import Slivers
from .pins import Ties, anchors_of


class Shift(NamedTuple):
    """A move of the free unknowns. The Hessian is diagonal in `levels`; `border` is the rest."""

    levels: Float[Array, " steps"]
    border: Float[Array, " border"]
    """The free edges, the multipliers, the two escapes, and the place in the intervals."""


class Escape(NamedTuple):
    """A vanishing mass at each end, as a thin one at a level that this precision can hold."""

    masses: Float[Array, " 2"]
    levels: Float[Array, " 2"]


class Tails(NamedTuple):
    """The share of each step in the two cells that stand for the tails of a curved φ."""

    shares: Float[Array, "2 steps"]
    masses: Float[Array, " 2"]
    growth: Float[Array, " 2"]


class Point(NamedTuple):
    law: Staircase
    losses: Float[Array, " steps"]
    edges: Edges
    multipliers: Float[Array, " constraints"]
    escape: Escape
    frame: Frame


def moving(x: Array) -> Array:
    """Zero, with the derivative of x."""
    x = jnp.where(jnp.isfinite(x), x, 0)
    return x - lax.stop_gradient(x)


class System(NamedTuple):
    """A solution and its structure. Its methods are given the problem, which it does not hold."""

    law: Staircase
    losses: Float[Array, " steps"]
    multipliers: Float[Array, " constraints"]
    """One for each moment, each other expectation and each ball, in the tables' units."""
    binds: Float[Array, " constraints"]
    """1 where the high end of the range binds, -1 for the low end, and 0 for neither."""
    escape: Escape
    level_pins: Int[Array, " steps"]
    """An anchor, or -1."""
    ties: Ties | None
    on_kink: Bool[Array, " steps"] | None
    """Whether a level rests on a kink that a custom function did not declare."""
    passed: list[Bool[Array, "steps jumps"]]
    """For each function, the side of each jump on which each level lies."""
    edge_pins: Int[Array, " steps+1"]
    slivers: Slivers | None
    free_edges: Int[Array, " free"]
    """Padded with -1."""
    reads: Int[Array, " atoms"]
    tails: Tails | None
    place: Float[Array, " 2"]
    frame: Frame
    bases: Float[Array, " functions"]
    units: Float[Array, " functions"]
    radii: Float[Array, " balls"]

    def no_shift(self, problem: Problem) -> Shift:
        size = len(self.free_edges) + len(self.multipliers) + 2 + 2 * problem.has_intervals
        return Shift(jnp.zeros_like(self.losses), jnp.zeros_like(self.losses, shape=size))

    def at_rest(self) -> Point:
        """The solution itself, for a caller who takes no derivative."""
        edges = Edges.of(self.law.masses)
        return Point(self.law, self.losses, edges, self.multipliers, self.escape, self.frame)

    def shifted(self, problem: Problem, shift: Shift) -> Point:
        free, count = len(self.free_edges), len(self.multipliers)
        moves, prices, escapes, place = jnp.split(shift.border, np.cumsum([free, count, 2]))
        frame, drift = self.frame, Frame(*jnp.zeros(2, self.losses.dtype))
        if problem.moments is not None:
            is_inside = (self.place > 0) & (self.place < 1)
            place = self.place + jnp.where(is_inside, place, 0) if len(place) else self.place
            drift = Frame(*map(moving, problem.locate(place)))
            frame = Frame(frame.centre + drift.centre, frame.scale + drift.scale)
        slide = drift.centre + drift.scale * self.law.levels
        moved = slide + frame.scale * shift.levels
        if self.on_kink is not None:
            moved = jnp.where(self.on_kink, self._kink_moves(problem), moved)
        if len(anchors := anchors_of(problem)):
            moved = jnp.where(self.level_pins >= 0, at(moving(anchors), self.level_pins), moved)
        is_free = (
            self.level_pins < 0 if self.on_kink is None else (self.level_pins < 0) & ~self.on_kink
        )
        levels = self.law.levels + jnp.where(is_free, shift.levels, (moved - slide) / frame.scale)

        index = np.arange(len(self.edge_pins), dtype=np.int32)
        moves = jnp.where(index == self.free_edges[:, None], moves[:, None], 0).sum(0)
        if len(corners := problem.corners()):
            moves += jnp.where(self.edge_pins >= 0, at(moving(corners), self.edge_pins), 0)
        heads, tails = Edges.of(self.law.masses)
        return Point(
            Staircase(self.law.masses + jnp.diff(moves), levels),
            self.losses + moved,
            Edges(heads + moves, tails - moves),
            self.multipliers + jnp.where(self.binds != 0, prices, 0),
            self.escape._replace(masses=self.escape.masses * (1 + escapes)),
            frame,
        )

    def _kink_moves(self, problem: Problem) -> Float[Array, " steps"]:
        """Zeros, with the derivative of the point where the tangents on either side meet."""
        assert self.on_kink is not None
        values, slopes, step = beside(problem, self.frame, self.losses)
        (left, right), (before, after) = values[0], slopes[0]
        # Where the sides are curved, part of the change of slope across a step is theirs.
        near, far = slopes[:, 0] - slopes[:, 1]
        bend = jnp.where(abs(far - near) < abs(near) / 2, 2 * near - far, near)
        bend = jnp.where(self.on_kink & (near != 0), bend, 1)
        return moving((right - left - step * (before + after)) / bend)

    def _values(self, problem: Problem, index: int, losses: Array) -> Float[Array, "members steps"]:
        """A function on the steps, with each level on its own side of each jump."""
        function, knots = problem.functions[index], problem.functions[index].kinks()
        values, read_at = function._members(losses), losses
        if problem.members[index] == 1 and not function.is_curved and len(knots):
            # A shift of the function then has no effect on a pinned level, not even by rounding.
            knot = self.level_pins - sum(len(other.kinks()) for other in problem.functions[:index])
            is_own = (knot >= 0) & (knot < len(knots))
            values = jnp.where(is_own, at(function._heights(), knot), values)
            read_at = jnp.where(is_own, at(knots, knot), losses)
        if self.ties is not None and len(knots):
            shares = self.ties.leans[:, None] - (read_at[:, None] >= knots)
            shares = jnp.where(self.ties.touching[index], shares, 0)
            values += function._turns(shares * moving(losses[:, None] - knots))
        if self.passed[index].size:
            values += jnp.where(self.passed[index], function._jumps().heights, 0).sum(1)
        return (values - self.bases[index]) / self.units[index]

    def _far(
        self, problem: Problem, index: int, point: Point, harmless: Array
    ) -> Float[Array, "members 2"]:
        """A function's part in the escape at each end. It is finite at the `harmless` loss."""
        losses = jnp.where(self.escape.masses > 0, point.frame.loss(point.escape.levels), harmless)
        values = (problem.functions[index]._rows(losses) - self.bases[index]) / self.units[index]
        return point.escape.masses * jnp.where(self.escape.masses > 0, values, 0)

    def objective(self, problem: Problem, point: Point) -> Array:
        distortion, masses = problem.distortion, self.law.masses
        weights, atoms = jnp.zeros_like(masses), distortion.atoms()[1]
        if distortion.has_density:
            weights = jnp.where(masses > 0, distortion.weights_between(*point.edges), 0)
        if len(atoms):
            weights += jnp.where(
                self.reads[:, None] == np.arange(len(masses)), atoms[:, None], 0
            ).sum(0)
        if self.tails is not None:
            outer, exponents = ends.end_weights(distortion, self.tails.masses)
            bonus = outer * ends.tail_bonus(self.tails.growth, exponents)
            weights += (self.tails.shares * bonus[:, None]).sum(0)
        losses, harmless = point.losses, self.losses[0]
        if problem.utility.is_curved:  # It may be infinite where it has no weight.
            harmless = at(self.losses, jnp.argmax(weights))
            losses = jnp.where(weights > 0, losses, harmless)
        value = (weights * self._values(problem, 0, losses)).sum()
        if distortion.has_density and (problem.utility.is_curved or problem.order < 2):
            near = jnp.asarray(jnp.finfo(masses.dtype).eps ** 0.75, masses.dtype)
            densities = distortion._at_both_ends(near[None])[:, 0] / near
            value += (densities * self._far(problem, 0, point, harmless)).sum()
        # Weights are differentiated freely, so the base counts with whatever they sum to.
        return value + self.bases[0] / self.units[0] * moving(
            distortion(jnp.ones((), masses.dtype))
        )

    def errors(self, problem: Problem, point: Point) -> Float[Array, " constraints"]:
        """The excess of each constraint's sum over the end of its range that binds."""
        (masses, levels), known, errors = point.law, problem.known, []
        if problem.moments is not None:
            given = {1: 0.0, 2: 1.0} | problem.moments.standardised()
            terms, far = masses, point.escape.masses
            # Multiplying up from the mass keeps a far level's power from overflowing.
            for power in range(1, problem.order + 1):
                terms, far = terms * levels, far * point.escape.levels
                errors.append(terms.sum() + far.sum() - given.get(power, 0))
            errors = [jnp.stack(errors)]
        for index, expectation in enumerate(known.expectations, 1):
            first, (low, high) = sum(map(len, errors)), expectation.ranges.T
            side = self.binds[first : first + len(low)]
            target = jnp.where(side == 0, 0, jnp.where(side > 0, high, low))
            total = (masses * self._values(problem, index, point.losses)).sum(1)
            total += self._far(problem, index, point, self.losses[0]).sum(1)
            errors.append(total - (target - self.bases[index]) / self.units[index])
        for ball, unit in zip(known.balls, self.radii, strict=True):
            ratio = point.frame.scale / self.frame.scale
            used = self._distance(ball.reference, ball.order, point) * (ratio / unit) ** ball.order
            allowed = (1 + moving(ball.radius) / (unit * self.frame.scale)) ** ball.order
            errors.append((used - allowed)[None])
        errors = jnp.concatenate([masses[:0], *errors]).astype(masses.dtype)
        return jnp.where(self.binds != 0, errors, 0)

    def _distance(self, reference: Law, order: int, point: Point) -> Array:
        own = Staircase(
            reference.masses / reference.masses.sum(), point.frame.level(reference.levels)
        )
        under = Profile.of(own.masses, jnp.stack([own.levels, own.levels**2])).under(point.edges)
        far = point.escape.masses * abs(point.escape.levels) ** order
        left, right = OF_ORDER[order].on_steps(point.law, point.edges, under, own)[0]
        if order == 1 and self.ties is not None:
            right += (1 - self.ties.leans) * moving(left - right)
        return right.sum() + far.sum()

    def value(self, problem: Problem) -> Array:
        """The Lagrangian at rest, where ties and slivers add nothing."""
        plain, point = self._replace(ties=None), self.at_rest()
        errors = plain.errors(problem, point)
        return plain.objective(problem, point) - (self.multipliers * errors).sum()

    def lagrangian(self, problem: Problem, shift: Shift) -> Array:
        """In the caller's units, it is `bases[0] + units[0]` times this."""
        point = self.shifted(problem, shift)
        value = self.objective(problem, point)
        if self.slivers is not None:
            firsts, others = at(moving(problem.corners()), self.slivers.corners)
            value += (self.slivers.rates * (others - firsts)).sum()
        return value - (point.multipliers * self.errors(problem, point)).sum()


def beside(problem: Problem, frame: Frame, losses: Array) -> tuple[Array, Array, Array]:
    """The sum of the custom curves beside each loss, its slopes there, and the length of a step.

    The first axis is one step away and then two, and the second is below and then above.
    """
    rough: list[AbstractUtility] = [f for f in problem.functions if not f._is_smooth]
    eps = jnp.finfo(losses.dtype).eps
    step = lax.stop_gradient(jnp.maximum(eps**0.45 * frame.scale, 16 * eps * abs(losses)))
    lower, upper = lax.stop_gradient(problem.limits)
    # A loss at a limit is pinned there already, so it may be read anywhere inside.
    if lower is not None:
        losses = jnp.maximum(losses, lower + 3 * step)
    if upper is not None:
        losses = jnp.minimum(losses, upper - 3 * step)
    sides = losses + step * np.array([[-1, 1], [-2, 2]], losses.dtype)[..., None]
    return *jax.jvp(
        lambda x: sum(f.curve(x) for f in rough), (sides,), (jnp.ones_like(sides),)
    ), step
