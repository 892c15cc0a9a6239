"""Branch and bound over one continuous crossing.

A position t between 0 and the number of cells puts everything before it below the cut of U. Let
V(t) be the best value with that crossing, and L(t; λ) the Lagrangian maximised over the levels, so
that V ≤ L. Where φ is linear, L is convex in the crossing. Each solved position therefore yields a
line that lies above V on either side of it, and the lines close on V quadratically. Where φ is
curved, its distance from its chord is added to the lines.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .cells import Cells, corners, reach
from .multipliers import Multipliers
from .regions import Assigned, Regions, assign, cut, optimise
from .staircase import pick, remaining, total
from .standard import Standard

_FLAT = 1e-13
"""A summit is climbed until its tangents promise less than this, which fixes the derivatives."""

_MOST_CLIMBS = 60
"""Steps after which only the bound decides, should noise keep a summit from settling."""


class _Point(NamedTuple):
    position: Array
    value: Array
    slope: Array
    """dV/ds, with s the mass below the cut; NaN at a corner of φ."""
    bend: Array
    """An estimate of d²V/ds², or NaN."""
    base: Array
    stretch: Array


class _Span(NamedTuple):
    """An interval of positions, with the line from each end given by its values at both."""

    left: _Point
    right: _Point
    mass: Array
    left_line: tuple[Array, Array]
    right_line: tuple[Array, Array]

    def peak(self) -> tuple[Array, Array]:
        """Where, as a share of the mass, the lower of the lines is highest, and how high."""
        (a0, a1), (b0, b1) = self.left_line, self.right_line
        share = jnp.clip(jnp.nan_to_num((a0 - b0) / ((a0 - b0) - (a1 - b1)), nan=0.5), 0, 1)
        crossing = jnp.where(
            abs(a1 - a0) < abs(b1 - b0), a0 + share * (a1 - a0), b0 + share * (b1 - b0)
        )
        crossing = jnp.where((a0 - b0) * (a1 - b1) < 0, crossing, -jnp.inf)
        height = jnp.maximum(crossing, jnp.maximum(jnp.minimum(a0, b0), jnp.minimum(a1, b1)))
        return share, jnp.where(self.mass > 0, height, -jnp.inf)

    def summit(self) -> tuple[Array, Array]:
        """Where the tangents meet, and how far above both ends; 0 if V does not turn here."""
        left, right = self.left, self.right
        rise, fall = left.slope * self.mass, right.slope * self.mass
        share = jnp.clip((right.value - left.value - fall) / (rise - fall), 0, 1)
        promise = jnp.minimum(rise * share, -fall * (1 - share))
        return share, jnp.where((rise > 0) & (fall < 0), promise, 0)

    def next_share(self) -> Array:
        """At a summit, the median of each end's Newton step and the tangents' meeting point.

        That converges fast whether V is smooth there or has a kink (Lemaréchal and Mifflin, 1982).
        """
        left, right = self.left, self.right
        meeting, promise = self.summit()
        secant = left.slope / (left.slope - right.slope)
        forward = jnp.where(left.bend < 0, -left.slope / (left.bend * self.mass), secant)
        backward = jnp.where(right.bend < 0, 1 - right.slope / (right.bend * self.mass), secant)
        median = jnp.clip(meeting, jnp.minimum(forward, backward), jnp.maximum(forward, backward))
        median = jnp.where((median > 0) & (median < 1), median, meeting)
        return jnp.where(promise > _FLAT, median, jnp.clip(self.peak()[0], 0.2, 0.8))


class _State(NamedTuple):
    spans: _Span
    heights: Float[Array, " slots"]
    summits: Float[Array, " slots"]
    """The higher end of each span that is still to be climbed, and -inf for the others."""
    best: _Point
    prices: Float[Array, " 2"]
    dropped: Array
    """The highest bound among the spans that no longer have a slot."""
    steps: Array


class _Crossing(NamedTuple):
    view: Standard
    cells: Cells
    regions: Regions

    def below(self, position: Array) -> Array:
        """The share of each cell that lies before `position`."""
        return jnp.clip(position - jnp.arange(len(self.cells.masses)), 0, 1)

    def assigned(self, position: Array) -> Assigned:
        """The cells, with the one at `position` split in two."""
        below, cells = self.below(position), self.cells
        is_above = jnp.arange(len(below) + 1) > jnp.minimum(position, len(below) - 0.5)

        def split(lower: Array, upper: Array) -> Array:
            return jnp.where(is_above, jnp.pad(upper, (1, 0)), jnp.pad(lower, (0, 1)))

        masses = split(cells.masses * below, cells.masses * (1 - below))
        weights = split(cells.weights * below, cells.weights * (1 - below))
        if len(cells.atom_levels):
            weights += split(cells.edge_atoms * (below > 0), cells.edge_atoms * (below == 0))
        return assign(self.regions, self.view.support[1], masses, weights, is_above.astype(int))

    def mass(self, start: Array, stop: Array) -> Array:
        return total(self.cells.masses * (self.below(stop) - self.below(start)))

    def slope(self, position: Array, assigned: Assigned, multipliers: Multipliers) -> Array:
        """The gain from moving a unit of mass from just above the crossing to just below it."""
        levels = assigned.concave.levels(*multipliers)
        linear, quadratic = multipliers.prices
        densities = assigned.weights / assigned.concave.masses
        cell = jnp.floor(position)
        if len(self.cells.atom_levels):
            densities = self.cells.densities[cell.astype(int)]
        gains = densities * assigned.payoffs(levels) - levels * (linear + quadratic * levels)
        index = jnp.arange(len(levels))
        return total(jnp.where(index == cell, gains, 0) - jnp.where(index == cell + 1, gains, 0))

    def curvature_error(self, start: Array, stop: Array) -> Array:
        """The most that any law can gain between these positions from φ lying below its chord."""
        if not self.view.problem.distortion.is_curved:
            return jnp.zeros(())
        shares = self.below(stop) - self.below(start)
        masses, weights = shares * self.cells.masses, shares * self.cells.weights
        surplus = weights - masses * weights.sum() / masses.sum()
        lowest, highest = reach(self.cells.masses)
        ends = jnp.stack([lowest[jnp.floor(start).astype(int)], highest[jnp.ceil(stop).astype(int)]])
        rise = jnp.diff(self.view.payoff(jnp.clip(jnp.clip(ends, *self.view.support), -1e40, 1e40)))
        by_cantelli = remaining(surplus).max() * rise[0]
        by_schwarz = jnp.sqrt(jnp.where(masses > 0, surplus**2 / masses, 0).sum())
        return jnp.nan_to_num(jnp.minimum(by_cantelli, by_schwarz))

    def visit(
        self, start: Array, position: Array, stop: Array, guess: Multipliers | None
    ) -> tuple[_Point, tuple[Array, Array], tuple[Array, Array]]:
        """Solve at `position`, and give its lines over the spans to `start` and to `stop`."""
        here = self.assigned(position)
        solved = optimise(here, guess)
        multipliers = solved.multipliers
        at_start, at_stop = (self.assigned(end).dual(multipliers) for end in (start, stop))
        at_position = here.dual(multipliers)
        before, after = self.curvature_error(start, position), self.curvature_error(position, stop)
        slope = jnp.where(solved.value > -jnp.inf, self.slope(position, here, multipliers), jnp.nan)
        point = _Point(position, solved.value, slope, jnp.full((), jnp.nan), *multipliers)
        return point, (at_start + before, at_position + before), (at_position + after, at_stop + after)

    def first_position(self) -> Array:
        """No law puts more mass above the cut than Cantelli's and Markov's inequalities allow."""
        (lower, upper), level = self.view.support, self.regions.floor[1]
        most = jnp.minimum(1 / (1 + level**2), 1 / (1 - level / lower))
        most = jnp.where(level > upper, 0, jnp.where(level > 0, most, 1))
        masses = self.cells.masses
        # An atom that touches the limit may still be read above the cut.
        shares = (most * (1 + 1e-12) - remaining(masses)[1:]) / masses
        return len(masses) - total(jnp.where(masses > 0, jnp.clip(shares, 0, 1), shares >= 0))


def search(
    view: Standard, cells: Cells, tolerance: Array, max_steps: Array
) -> tuple[Assigned, Multipliers, Array, Array]:
    """The best assignment, its multipliers, the prices at the optimum, and the bound."""
    crossing = _Crossing(view, cells, cut(view))

    def choice(state: _State) -> tuple[Array, Array]:
        climbing = (state.summits >= state.best.value - _FLAT) & (state.steps < _MOST_CLIMBS)
        priority = jnp.where(climbing, jnp.inf, state.heights)
        return jnp.argmax(priority), priority.max() > state.best.value + tolerance

    state = lax.while_loop(
        lambda state: choice(state)[1] & (state.steps < max_steps),
        lambda state: _split(crossing, state, choice(state)[0]),
        _start(crossing),
    )
    best = state.best
    bound = jnp.maximum(state.heights.max(), state.dropped)
    return crossing.assigned(best.position), Multipliers(best.base, best.stretch), state.prices, bound


def _start(crossing: _Crossing) -> _State:
    """Solve at every corner of φ, and open a span between each two."""
    cells, distortion = crossing.cells, crossing.view.problem.weights
    size = len(cells.masses)
    inner = jnp.sort(cells.index(corners(distortion))) if distortion.is_curved else jnp.arange(1, size)
    positions = jnp.concatenate([jnp.zeros(1), inner.astype(float), jnp.full(1, size)])
    positions = jnp.maximum(positions, crossing.first_position())
    around = jnp.pad(positions, 1, mode="edge")
    points, backward, forward = jax.vmap(lambda *at: crossing.visit(*at, None))(
        around[:-2], positions, around[2:]
    )
    points = points._replace(slope=points.bend)
    best = jax.tree.map(lambda part: part[jnp.argmax(points.value)], points)
    left, left_line = jax.tree.map(lambda part: part[:-1], (points, forward))
    right, right_line = jax.tree.map(lambda part: part[1:], (points, backward))
    masses = jax.vmap(crossing.mass)(left.position, right.position)
    spare = 192 if distortion.is_curved else 8
    spans = _Span(left, right, masses, left_line, right_line)
    spans = jax.tree.map(lambda part: jnp.pad(part, (0, spare)), spans)
    prices = jnp.stack(Multipliers(best.base, best.stretch).prices)
    heights = spans.peak()[1]
    # A corner with no span beside it still needs its own bound.
    alone = jnp.where(points.value > -jnp.inf, backward[1], -jnp.inf).max()
    alone = best.value if distortion.is_curved else alone
    return _State(spans, heights, jnp.full_like(heights, -jnp.inf), best, prices, alone, jnp.int32(0))


def _split(crossing: _Crossing, state: _State, slot: Array) -> _State:
    span: _Span = jax.tree.map(lambda part: part[slot], state.spans)
    left, right = span.left, span.right
    position = left.position + span.next_share() * (right.position - left.position)
    near = pick((left.value > right.value), left, right)
    warm = jnp.isfinite(near.slope)
    guess = Multipliers(jnp.where(warm, near.base, -1.0), jnp.where(warm, near.stretch, 1.0))
    point, backward, forward = crossing.visit(left.position, position, right.position, guess)
    before, after = crossing.mass(left.position, position), crossing.mass(position, right.position)
    from_left, from_right = (point.slope - left.slope) / before, (right.slope - point.slope) / after
    point = point._replace(bend=jnp.where(point.slope > 0, from_left, from_right))

    def at_split(line: tuple[Array, Array]) -> Array:
        return (line[0] * after + line[1] * before) / (before + after)

    lower = _Span(left, point, before, (span.left_line[0], at_split(span.left_line)), backward)
    upper = _Span(point, right, after, forward, (at_split(span.right_line), span.right_line[1]))
    best = pick(point.value > state.best.value, point, state.best)
    state = state._replace(
        best=best,
        prices=_prices(state, point, pick(point.slope > 0, upper, lower)),
        steps=state.steps + 1,
    )
    parent = state.heights[slot]
    state = _store(state, slot, lower, parent)
    worth = jnp.where(state.summits >= best.value - _FLAT, jnp.inf, state.heights)
    free = jnp.argmin(jnp.where(jnp.arange(len(worth)) == slot, jnp.inf, worth))
    state = state._replace(dropped=jnp.maximum(state.dropped, state.heights[free]))
    return _store(state, free, upper, parent)


def _prices(state: _State, point: _Point, uphill: _Span) -> Array:
    """The multipliers at the best point.

    At a kink of V they differ on its two sides, and the blend with zero slope is the stationary one.
    """
    left, right = uphill.left, uphill.right
    turns = (left.slope >= 0) & (right.slope <= 0) & (left.slope > right.slope)
    share = jnp.where(turns, left.slope / (left.slope - right.slope), point.slope <= 0)
    first, second = (jnp.stack(Multipliers(end.base, end.stretch).prices) for end in (left, right))
    leads = point.value > state.best.value
    leads |= turns & (jnp.maximum(left.value, right.value) >= state.best.value)
    return jnp.where(leads, first * (1 - share) + second * share, state.prices)


def _store(state: _State, slot: Array, span: _Span, parent: Array) -> _State:
    here = jnp.arange(len(state.heights)) == slot
    top = jnp.maximum(span.left.value, span.right.value)
    return state._replace(
        spans=pick(here, span, state.spans),
        heights=jnp.where(here, jnp.fmin(span.peak()[1], parent), state.heights),
        summits=jnp.where(here, jnp.where(span.summit()[1] > _FLAT, top, -jnp.inf), state.summits),
    )
