"""Knots for curved functions, and parabolas above and below them between the knots.

On an interval, (f - chord) / t(1 - t) is a second divided difference, so it is monotone wherever f″
is. Its largest probe is then the bump β for which chord + β t(1 - t) is at least f, and the spread
of the probes is the error. The mesh is refined where that error could cost most.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..arrays import argmax, at, pick
from .frame import Frame

Curves = Callable[[Float[Array, "*shape"]], Float[Array, "curves *shape"]]
"""The curved parts of the problem's functions at some losses, each in its own unit."""

Weight = Callable[[Array, Float[Array, "2 curves intervals"]], Float[Array, "curves intervals"]]
"""What an error of each curve costs, from the intervals' levels and the curves at their ends."""

ROUNDS = 6

_NEAR = np.sinh(np.linspace(0, np.arcsinh(16), 65))[1:]
_OUTWARD = np.concatenate([_NEAR, 2.0 ** np.r_[5:10, 11:42:2, 52:133:12]])
LEVELS = np.concatenate([-_OUTWARD[::-1], [0], _OUTWARD])
"""The mesh before it is refined: fine near the centre, and geometric far from it."""

INWARD = 8.0 ** -np.arange(2, 14)
"""Its distances from a limit, at which a function may be singular."""

_WAYS = np.array([-1.0, 1.0])[:, None, None]
_QUARTERS = np.linspace(0, 1, 5)
_EDGE = 1e-4
"""The outer probes lie this share of an interval from its ends."""

_FIT = 0.45
"""A parabola fits if no third difference exceeds this share of the largest second one. At a kink
that share is at least a half, wherever the kink lies among the five points."""

_AUDITED, _AUDITS, _MOST_PEAKS = LEVELS[abs(LEVELS) <= 64], 128, 8
"""Narrow peaks are looked for between these levels, at so many points in each interval."""


class Mesh(NamedTuple):
    knots: Float[Array, " knots"]
    """As losses. The upper limit pads them."""
    bumps: Float[Array, "2 curves knots-1"]
    """The least and the greatest β on each interval."""
    is_within: Bool[Array, "2 curves knots-1"]
    """Whether no probe lies below both ends, and whether none lies above both."""
    lifts: Float[Array, "2 curves knots-1"]
    """What could hide below, and above, where the probes show that f″ is not monotone."""
    is_broken: Bool[Array, ""]
    """Whether some function is NaN."""
    jumps: Bool[Array, ""]


class _State(NamedTuple):
    table: Float[Array, "slots fields"]
    """Intervals in no order: their ends, the cost of their error, and their part of a `Mesh`."""
    ranks: Int[Array, " slots"]
    """Where each comes in the mesh."""
    rounds: Array
    is_broken: Bool[Array, ""]
    jumps: Bool[Array, ""]


def refine(
    curves: Curves,
    frame: Frame,
    knots: Array,
    weight: Weight,
    goal: Array,
    width: int,
    size: int,
    is_rough: bool,
) -> Mesh:
    """At most `size` knots, by dividing the `width` worst intervals until none errs beyond `goal`.

    `knots` start with the two limits. If `is_rough`, the curves may have kinks that are not among
    the knots.
    """
    upper, count = knots[1], len(knots)
    knots = jnp.sort(knots)
    table, is_broken = _probe(curves, frame, knots, jnp.append(knots[1:], upper), weight, is_rough)
    table = jnp.pad(table, ((0, size - count), (0, 0))).at[count:, :2].set(upper)

    def is_coarse(state: _State) -> Array:
        return (state.table[:, 2] > goal).any() & (state.rounds < ROUNDS)

    def improve(state: _State) -> _State:
        errors, worst = lax.top_k(state.table[:, 2].astype(jnp.float32), width)
        wanted, (low, high) = errors > goal, at(state.table, worst)[:, :2].T
        fresh, jumps = _zoom(curves, frame, low, high, wanted)
        ends = jnp.vstack([low, fresh, high])
        rows, is_broken = _probe(
            curves, frame, ends[:-1].ravel(), ends[1:].ravel(), weight, is_rough
        )
        # The first third takes the interval's slot, and the others two that padded the mesh.
        spare = count + 2 * width * state.rounds + np.arange(2 * width, dtype=np.int32)
        slots = jnp.where(jnp.tile(wanted, 3), jnp.append(worst, spare), size)
        before = wanted & (at(state.ranks, worst) < state.ranks[:, None])
        ranks = state.ranks + 2 * before.sum(1, dtype=jnp.int32)
        thirds = (at(ranks, worst) + np.arange(3, dtype=np.int32)[:, None]).ravel()
        return _State(
            state.table.at[slots].set(rows, mode="drop"),
            ranks.at[slots].set(thirds, mode="drop"),
            state.rounds + 1,
            state.is_broken | is_broken,
            state.jumps | jumps,
        )

    index = jnp.arange(size, dtype=jnp.int32)
    found = _State(table, index, jnp.int32(0), is_broken, jnp.zeros((), bool))
    found = lax.while_loop(is_coarse, improve, found)
    places = jnp.where(found.table[:, 0] < upper, found.ranks, size)
    table = at(found.table, jnp.full_like(index, size - 1).at[places].set(index, mode="drop")).T
    bumps, is_within, lifts = table[3:, :-1].reshape(3, 2, -1, size - 1)
    return Mesh(table[0], bumps, is_within > 0, lifts, found.is_broken, found.jumps)


def _probe(
    curves: Curves, frame: Frame, low: Array, high: Array, weight: Weight, is_rough: bool
) -> tuple[Float[Array, "intervals fields"], Array]:
    """A row of `_State.table` for each interval, and whether some curve is NaN."""
    ends, widths = jnp.stack([low, high]), high - low
    edges = _EDGE * jnp.minimum(widths, frame.scale + abs(ends - frame.centre))
    edges = jnp.minimum(jnp.maximum(edges, frame.grain(ends) / 16), widths / 8)
    losses = jnp.vstack(
        [ends, low + edges[0], low + widths * _QUARTERS[1:-1, None], high - edges[1]]
    )
    values = curves(losses)
    left, right, probes = values[:, :1], values[:, 1:2], values[:, 2:]
    before, after = (losses[2:] - low) / widths, (high - losses[2:]) / widths
    excess = probes - (left * after + right * before)
    # Rounding moves the curve by its own size, and by its slope times the rounding of the loss.
    noise = abs(probes) + abs(left) * after + abs(right) * before
    noise = 2.0**-49 * (noise + abs((right - left) / widths * losses[2:]) * (widths < abs(low)))
    # The first row is negated, so that both are read as roofs.
    ratios = (_WAYS[..., None] * excess - noise) / (before * after)
    # A peak of rounding would lift a knot, and with it a far smaller interval beside this one.
    slack = (2 * noise / (before * after))[:, np.array([0, -1])].min(1)
    peaks = jnp.maximum(ratios.max(2) - jnp.maximum(ratios[:, :, 0], ratios[:, :, -1]) - slack, 0)
    middle = _WAYS * 4 * jnp.where(abs(excess[:, 2]) > noise[:, 2], excess[:, 2], 0)
    bumps = jnp.maximum(ratios.max(2), middle)
    is_wide = (widths > 3 * frame.grain(low)) & jnp.isfinite(bumps).all(0)
    bumps, peaks = jnp.where(is_wide, bumps, 0), jnp.where(is_wide, peaks, 0)
    is_within = (_WAYS[..., None] * probes).max(2) <= jnp.maximum(
        _WAYS * left[:, 0], _WAYS * right[:, 0]
    )

    nearest = frame.level(jnp.clip(frame.centre, low, high))
    weights = weight(nearest, jnp.stack([left[:, 0], right[:, 0]]))
    errors = jnp.nan_to_num((bumps.sum(0) / 4 * weights).max(0))
    # Where f″ is not monotone, the largest ratio lies between two probes and a little above them.
    # A kink in an outer quarter shows no such peak, and hides under half the ratios' spread.
    bumps += peaks / 4 + jnp.maximum(bumps.sum(0), 0) / 2 * is_rough
    fields = (part.reshape(-1, len(low)) for part in (bumps * _WAYS, is_within, peaks / 2))
    return jnp.vstack([low, high, errors, *fields]).T, jnp.isnan(values).any()


def _zoom(
    curves: Curves, frame: Frame, low: Array, high: Array, wanted: Array
) -> tuple[Float[Array, "2 intervals"], Array]:
    """Two new knots for each interval, and whether some curve jumps.

    The interval is halved towards its largest second difference until a parabola fits it. A kink or
    a jump never fits, and ends in a bracket one grain wide. A smooth interval is cut in three.
    """

    def halve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        start, width, is_rough, _, first = state
        rises = jnp.diff(curves(start + width * _QUARTERS[:, None]), axis=1)
        bends = jnp.diff(rises, axis=1)
        bend, window = argmax(abs(bends).sum(0), axis=0)
        rise, whole = abs(rises).sum(0).max(0), abs(rises).sum((0, 1))
        first = jnp.where(first > 0, first, whole)
        is_tiny = width <= frame.grain(start)
        jumps = is_tiny & (rise > 0.9 * whole) & (rise > 1e-3 * first + 1e-9)
        misfit = abs(jnp.diff(bends, axis=1)).sum(0).max(0)
        goes_on = is_rough & ~is_tiny & (misfit > _FIT * bend)
        start, width = pick(goes_on, (start + width * window / 4, width / 2), (start, width))
        return start, width, goes_on, jumps, first

    state = low, high - low, wanted, jnp.zeros_like(wanted), jnp.zeros_like(low)
    start, width, _, jumps, _ = lax.while_loop(lambda state: state[2].any(), halve, state)
    is_whole = width > (high - low) / 3
    shares = jnp.where(is_whole, np.array([[1], [2]]) / 3, np.array([[0.0], [1.0]]))
    knots = jnp.where(is_whole, low + (high - low) * shares, start + width * shares)
    # A window at the end of its interval needs one knot, and the other grades the rest.
    graded = jnp.sqrt(width * (high - low))
    knots = jnp.where(knots <= low, low + graded, jnp.where(knots >= high, high - graded, knots))
    return jnp.stack([knots.min(0), knots.max(0)]), (jumps & wanted).any()


def audit(curves: Curves, frame: Frame, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Look for peaks that are too narrow for the probes to see.

    Returns losses on and beside the tallest, to be made knots, and each curve's tallest one left.
    """
    shares = np.linspace(0, 1, _AUDITS + 1)
    knots = jnp.clip(frame.loss(_AUDITED), lower, upper)
    values = curves(jnp.minimum(knots[:-1, None] + jnp.diff(knots)[:, None] * shares, upper))
    nodes = values[..., :: _AUDITS // 4]
    quartic = np.vander(shares, 5) @ np.linalg.inv(np.vander(_QUARTERS))
    misfits = abs(values - jnp.matmul(nodes, quartic.T, precision="highest"))
    misfits, places = argmax(jnp.where(misfits < jnp.inf, misfits, 0))
    # A peak is hidden if the quartic misses it by more than the probes would show.
    shown = abs(jnp.diff(nodes, n=3)).sum(-1) + 1e-9 * abs(nodes).sum(-1)
    hidden = jnp.where(misfits > 2 * shown, misfits, 0)
    tallest = misfits.max(1, keepdims=True)
    ranks = jnp.where(misfits > 0.1 * shown, (misfits + 1e6 * hidden) / tallest, 0)
    ranks, _, places = argmax(ranks, places, axis=0)
    ranks, chosen = lax.top_k(ranks.astype(jnp.float32), _MOST_PEAKS)
    around = jnp.clip(places[chosen] + np.array([[-1], [0], [1]]), 0, _AUDITS) / _AUDITS
    peaks = jnp.minimum(knots[chosen] + jnp.diff(knots)[chosen] * around, upper)
    left = hidden.at[:, chosen].set(0)
    return jnp.where(ranks > 0, peaks, upper).ravel(), left.max(1)
