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

from .cells import Cells
from .multipliers import Multipliers
from .probing import Crossing
from .regions import Assigned, cut
from .spans import FLAT, MASS, Probe, Span, packed, unpacked
from .staircase import pick
from .standard import Standard

_SLOTS, _CURVED_SLOTS = 16, 192
"""How many open spans are kept. One that loses its slot keeps its bound."""

_MOST_CLIMBS = 60
"""Steps after which only the bound decides, should noise keep a summit from settling."""


class _State(NamedTuple):
    spans: Float[Array, "slots fields"]
    heights: Float[Array, " slots"]
    summits: Float[Array, " slots"]
    """The higher end of each span that is still to be climbed, and -inf for the others."""
    best: Probe
    prices: Float[Array, " 2"]
    dropped: Array
    """The highest bound among the spans that no longer have a slot."""
    steps: Array
    """Negative until every corner has been visited."""


def search(
    view: Standard, cells: Cells, tolerance: Array, max_steps: Array
) -> tuple[Assigned, Multipliers, Array, Array]:
    """The best assignment, its multipliers, the prices at the optimum, and the bound.

    The first steps visit each corner of φ in turn, whatever the budget.
    """
    crossing = Crossing(view, cells, cut(view))
    stops = crossing.corners()

    def choice(state: _State) -> tuple[Array, Array]:
        climbing = (state.summits >= state.best.value - FLAT) & (state.steps < _MOST_CLIMBS)
        is_open = state.heights > state.best.value + tolerance
        # When slots run short, going depth first closes spans and frees them.
        crowded = 3 * is_open.sum() > len(is_open)
        priority = jnp.where(crowded, -state.spans[:, MASS], state.heights)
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
    point = Probe(stops[0], nothing, unknown, unknown, unknown, unknown, unknown)
    span = Span(point, point, jnp.zeros(()), (nothing, nothing), (nothing, nothing))
    spans = jnp.tile(packed(span), (len(stops) + spare, 1))
    heights = jnp.full(len(spans), -jnp.inf)
    return _State(spans, heights, heights, point, jnp.zeros(2), nothing, jnp.int32(-len(stops)))


def _split(crossing: Crossing, stops: Array, state: _State, slot: Array) -> _State:
    """Solve at one more position, and replace the span that holds it by the two beside it."""
    opening, corner = state.steps < 0, state.steps + len(stops)
    slot = jnp.where(opening, corner, slot)
    span = unpacked(state.spans[slot])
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

    lower = Span(left, point, before, (span.left_line[0], at_split(span.left_line)), backward)
    upper = Span(point, right, after, forward, (at_split(span.right_line), span.right_line[1]))
    best = pick(point.beats(state.best), point, state.best)
    spans = jnp.stack([packed(lower), packed(upper)])
    heights, summits = jax.vmap(lambda span: unpacked(span).worth())(spans)
    errors = jnp.stack([backward[1], forward[0]]) - point.bound
    heights = jnp.fmin(
        heights, jax.vmap(lambda span: crossing.arch(unpacked(span)))(spans) + errors
    )
    heights = jnp.fmin(heights, jnp.where(opening, jnp.inf, state.heights[slot]))
    heights = jnp.where(opening & (np.arange(2) == 1), -jnp.inf, heights)

    slots = jnp.arange(len(state.heights))
    worth = jnp.where(
        (state.summits >= best.value - FLAT) | (slots == slot), jnp.inf, state.heights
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
        stored(state.spans, spans),
        stored(state.heights, heights),
        stored(state.summits, summits),
        best,
        _prices(state, point, pick(slope > 0, upper, lower)),
        jnp.maximum(state.dropped, jnp.maximum(state.heights[free], alone)),
        state.steps + 1,
    )


def _prices(state: _State, point: Probe, uphill: Span) -> Array:
    """The multipliers at the best point.

    At a kink of V they differ on its two sides, and the blend with zero slope is stationary.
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
