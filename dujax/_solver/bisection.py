"""Branch and bound over one continuous crossing.

A position t between 0 and the number of cells puts everything before it below the cut of U. Let
V(t) be the best value with that crossing, and L(t; λ) the Lagrangian maximised over the levels, so
that V ≤ L. Where φ is linear, L is convex in the crossing. Each solved position therefore yields a
line that lies above V on either side of it, and the lines close on V quadratically. Where φ is
curved, its distance from its chord is added to the lines.

Where the multipliers must move with the crossing, as they must when variance is spare, the lines
close only linearly. Letting them move linearly between two solved positions gives a second bound,
an arch over the chord of V, which closes quadratically there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .cells import Cells, corners, reach
from .multipliers import Multipliers
from .regions import Assigned, Regions, assign, cut, optimise
from .staircase import pick, remaining
from .standard import Standard

_FLAT = 1e-13
"""A summit is climbed until its tangents promise less than this, which fixes the derivatives."""

_SLOTS, _CURVED_SLOTS = 16, 192
"""How many open spans are kept. One that loses its slot keeps its bound."""

_MOST_CLIMBS = 60
"""Steps after which only the bound decides, should noise keep a summit from settling."""


class _Point(NamedTuple):
    position: Array
    value: Array
    bound: Array
    slope: Array
    """dV/ds, with s the mass below the cut; NaN at a corner of φ."""
    bend: Array
    """An estimate of d²V/ds², or NaN."""
    base: Array
    stretch: Array

    @property
    def multipliers(self) -> Multipliers:
        return Multipliers(self.base, self.stretch)

    def beats(self, other: "_Point") -> Array:
        lead = self.value - self.multipliers.doubt - (other.value - other.multipliers.doubt)
        return (lead > 0) | (other.value == -jnp.inf)


_MASS = 2 * len(_Point._fields)
"""Where a packed span holds its mass: after its two points."""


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

    def worth(self) -> tuple[Array, Array]:
        """Its bound, and its higher end if it holds a summit that is still to be climbed."""
        top = jnp.maximum(self.left.value, self.right.value)
        return self.peak()[1], jnp.where(self.summit()[1] > _FLAT, top, -jnp.inf)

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
    spans: Float[Array, "slots fields"]
    heights: Float[Array, " slots"]
    summits: Float[Array, " slots"]
    """The higher end of each span that is still to be climbed, and -inf for the others."""
    best: _Point
    prices: Float[Array, " 2"]
    dropped: Array
    """The highest bound among the spans that no longer have a slot."""
    steps: Array
    """Negative until every corner has been visited."""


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
        return jnp.sum(self.cells.masses * (self.below(stop) - self.below(start)))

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
        return jnp.sum(jnp.where(index == cell, gains, 0) - jnp.where(index == cell + 1, gains, 0))

    def curvature_error(self, start: Array, stop: Array) -> Array:
        """The most that any law can gain between these positions from φ lying below its chord."""
        if not self.view.problem.distortion.is_curved:
            return jnp.zeros(())
        shares = self.below(stop) - self.below(start)
        masses, weights = shares * self.cells.masses, shares * self.cells.weights
        surplus = weights - masses * weights.sum() / masses.sum()
        lowest, highest = reach(self.cells.masses)
        ends = jnp.stack(
            [lowest[jnp.floor(start).astype(int)], highest[jnp.ceil(stop).astype(int)]]
        )
        rise = jnp.diff(self.view.payoff(jnp.clip(jnp.clip(ends, *self.view.support), -1e40, 1e40)))
        by_cantelli = remaining(surplus).max() * rise[0]
        by_schwarz = jnp.sqrt(jnp.where(masses > 0, surplus**2 / masses, 0).sum())
        return jnp.nan_to_num(jnp.minimum(by_cantelli, by_schwarz))

    def arch(self, span: _Span) -> Array:
        """A bound on the span under φ's chord, from multipliers that move linearly along it.

        For fixed levels the Lagrangian is then a parabola. It rises above its chord by the mass
        times the change in the price of moving from the level above the cut to the one below.
        """
        left, right, cut = span.left, span.right, self.regions.floor[1]
        linear, quadratic = jnp.stack(left.multipliers.prices) - jnp.stack(right.multipliers.prices)
        head = self.mass(jnp.zeros(()), left.position)
        tail = self.mass(right.position, jnp.full((), jnp.inf))
        low, high = jnp.clip(
            jnp.stack([-jnp.sqrt(1 / head - 1), jnp.sqrt(1 / tail - 1)]), *self.view.support
        )
        price = linear + jnp.maximum(quadratic * (cut + low), quadratic * (cut + high))
        bulge = span.mass * (high - low) * jnp.maximum(price, 0)
        lift = jnp.maximum(bulge - abs(right.bound - left.bound), 0)
        return jnp.maximum(left.bound, right.bound) + jnp.where(lift == 0, 0, lift**2 / (4 * bulge))

    def visit(
        self, positions: Float[Array, " 3"], guess: Multipliers
    ) -> tuple[_Point, tuple[Array, Array], tuple[Array, Array]]:
        """Solve at the middle position, and give its lines over the spans on either side."""
        assigned = jax.vmap(self.assigned)(positions)
        here = jax.tree.map(lambda part: part[1], assigned)
        multipliers, _, value = optimise(here, guess)
        duals = jax.vmap(lambda at: at.dual(multipliers))(assigned)
        before, after = jax.vmap(self.curvature_error)(positions[:-1], positions[1:])
        slope = jnp.where(value > -jnp.inf, self.slope(positions[1], here, multipliers), jnp.nan)
        point = _Point(positions[1], value, duals[1], slope, jnp.full((), jnp.nan), *multipliers)
        return point, (duals[0] + before, duals[1] + before), (duals[1] + after, duals[2] + after)

    def corners(self) -> Float[Array, " corners"]:
        """The positions of φ's corners and ends, but none that a law cannot have."""
        size, weights = len(self.cells.masses), self.view.problem.weights
        inner = np.arange(1, size)
        if weights.is_curved:
            inner = jnp.sort(self.cells.index(corners(weights)))
        return jnp.maximum(jnp.pad(inner, 1, constant_values=(0, size)), self.first_position())

    def first_position(self) -> Array:
        """No law puts more mass above the cut than Cantelli's and Markov's inequalities allow."""
        (lower, upper), level = self.view.support, self.regions.floor[1]
        most = jnp.minimum(1 / (1 + level**2), 1 / (1 - level / lower))
        most = jnp.where(level > upper, 0, jnp.where(level > 0, most, 1))
        masses = self.cells.masses
        # An atom that touches the limit may still be read above the cut.
        shares = (most * (1 + 1e-12) - remaining(masses)[1:]) / masses
        return len(masses) - jnp.sum(jnp.where(masses > 0, jnp.clip(shares, 0, 1), shares >= 0))


def search(
    view: Standard, cells: Cells, tolerance: Array, max_steps: Array
) -> tuple[Assigned, Multipliers, Array, Array]:
    """The best assignment, its multipliers, the prices at the optimum, and the bound.

    The first steps visit each corner of φ in turn, whatever the budget.
    """
    crossing = _Crossing(view, cells, cut(view))
    stops = crossing.corners()

    def choice(state: _State) -> tuple[Array, Array]:
        climbing = (state.summits >= state.best.value - _FLAT) & (state.steps < _MOST_CLIMBS)
        is_open = state.heights > state.best.value + tolerance
        # When slots run short, going depth first closes spans and frees them.
        crowded = 3 * is_open.sum() > len(is_open)
        priority = jnp.where(crowded, -state.spans[:, _MASS], state.heights)
        priority = jnp.where(climbing, jnp.inf, jnp.where(is_open, priority, -jnp.inf))
        return jnp.argmax(priority), (climbing | is_open).any()

    state = lax.while_loop(
        lambda state: (state.steps < 0) | (choice(state)[1] & (state.steps < max_steps)),
        lambda state: _split(crossing, stops, state, choice(state)[0]),
        _start(stops, _CURVED_SLOTS if view.problem.distortion.is_curved else _SLOTS),
    )
    best = state.best
    bound = jnp.maximum(state.heights.max(), state.dropped)
    return crossing.assigned(best.position), best.multipliers, state.prices, bound


def _start(stops: Array, spare: int) -> _State:
    """One span of no width, before the first corner."""
    unknown, nothing = jnp.full((), jnp.nan), jnp.full((), -jnp.inf)
    point = _Point(stops[0], nothing, unknown, unknown, unknown, unknown, unknown)
    span = _Span(point, point, jnp.zeros(()), (nothing, nothing), (nothing, nothing))
    spans = jnp.tile(_packed(span), (len(stops) + spare, 1))
    heights = jnp.full(len(spans), -jnp.inf)
    return _State(spans, heights, heights, point, jnp.zeros(2), nothing, jnp.int32(-len(stops)))


def _split(crossing: _Crossing, stops: Array, state: _State, slot: Array) -> _State:
    """Solve at one more position, and replace the span that holds it by the two beside it."""
    opening, corner = state.steps < 0, state.steps + len(stops)
    slot = jnp.where(opening, corner, slot)
    span = _unpacked(state.spans[slot])
    left, right = span.left, span.right
    position = left.position + span.next_share() * (right.position - left.position)
    position = jnp.where(opening, stops[jnp.minimum(corner, len(stops) - 1)], position)
    # The span after a corner has no right end until the next corner is visited.
    following = stops[jnp.minimum(corner + 1, len(stops) - 1)]
    positions = jnp.stack([left.position, position, jnp.where(opening, following, right.position)])

    near = pick(left.value > right.value, left, right)
    guess = Multipliers(
        jnp.where(jnp.isfinite(near.slope) & ~opening, near.base, jnp.nan), near.stretch
    )
    point, backward, forward = crossing.visit(positions, guess)
    before, after = jax.vmap(crossing.mass)(positions[:-1], positions[1:])
    slope = jnp.where(opening, jnp.nan, point.slope)
    bend = jnp.where(slope > 0, (slope - left.slope) / before, (right.slope - slope) / after)
    point = point._replace(slope=slope, bend=bend)

    def at_split(line: tuple[Array, Array]) -> Array:
        return jnp.where(opening, line[1], (line[0] * after + line[1] * before) / (before + after))

    lower = _Span(left, point, before, (span.left_line[0], at_split(span.left_line)), backward)
    upper = _Span(point, right, after, forward, (at_split(span.right_line), span.right_line[1]))
    best = pick(point.beats(state.best), point, state.best)
    spans = jnp.stack([_packed(lower), _packed(upper)])
    heights, summits = jax.vmap(lambda span: _unpacked(span).worth())(spans)
    errors = jnp.stack([backward[1], forward[0]]) - point.bound
    heights = jnp.fmin(
        heights, jax.vmap(lambda span: crossing.arch(_unpacked(span)))(spans) + errors
    )
    heights = jnp.fmin(heights, jnp.where(opening, jnp.inf, state.heights[slot]))
    heights = jnp.where(opening & (np.arange(2) == 1), -jnp.inf, heights)

    slots = jnp.arange(len(state.heights))
    worth = jnp.where(
        (state.summits >= best.value - _FLAT) | (slots == slot), jnp.inf, state.heights
    )
    free = jnp.where(opening, slot + 1, jnp.argmin(worth))
    # A corner with no span beside it still needs its own bound.
    alone = jnp.where(
        opening & (point.value > -jnp.inf) & (before + after == 0), forward[0], -jnp.inf
    )

    def stored(old: Array, new: Array) -> Array:
        index = slots.reshape(-1, *[1] * (old.ndim - 1))
        return jnp.where(index == slot, new[0], jnp.where(index == free, new[1], old))

    return _State(
        *jax.tree.map(stored, state[:3], (spans, heights, summits)),
        best,
        _prices(state, point, pick(slope > 0, upper, lower)),
        jnp.maximum(state.dropped, jnp.maximum(state.heights[free], alone)),
        state.steps + 1,
    )


def _packed(span: _Span) -> Float[Array, " fields"]:
    return jnp.concatenate(
        [
            jnp.stack(span.left),
            jnp.stack(span.right),
            jnp.stack([span.mass, *span.left_line, *span.right_line]),
        ]
    )


def _unpacked(fields: Float[Array, " fields"]) -> _Span:
    mass, a0, a1, b0, b1 = fields[_MASS:]
    return _Span(
        _Point(*fields[: _MASS // 2]), _Point(*fields[_MASS // 2 : _MASS]), mass, (a0, a1), (b0, b1)
    )


def _prices(state: _State, point: _Point, uphill: _Span) -> Array:
    """The multipliers at the best point.

    At a kink of V they differ on its two sides, and the blend with zero slope is the stationary one.
    """
    left, right = uphill.left, uphill.right
    turns = (left.slope >= 0) & (right.slope <= 0) & (left.slope > right.slope)
    share = left.slope / (left.slope - right.slope)
    first, second, own = (jnp.stack(at.multipliers.prices) for at in (left, right, point))
    leads = point.beats(state.best)
    leads |= turns & (jnp.maximum(left.value, right.value) >= state.best.value)
    return jnp.where(
        leads, jnp.where(turns, first * (1 - share) + second * share, own), state.prices
    )
