"""One bracketed search for the price at which a constraint is just met.

It takes secant steps, and cuts or bisects where they stall. Where the constraint's sum jumps across
its target, the paths on the two sides are both best at that price, and a mixture of them meets it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..arrays import pick
from ..tuning import Projection
from .program import Path

_ROUNDING = 2 * 2.0**-52


class Bracket(NamedTuple):
    """Where to look. Neither end is tried unless the steps lead there."""

    low: Array | float
    high: Array | float
    start: Array | float
    hint: tuple[Array | float, Array | float]
    """An argument and about its miss, for the first secant."""
    tolerance: Array | float
    rate: Array | None = None
    """The bound's slope in the argument for each unit of miss, if that is a constant."""


class _End(NamedTuple):
    argument: Array
    miss: Array
    """Infinite until this end has been tried."""
    path: Path


class _Point(NamedTuple):
    argument: Array
    miss: Array
    size: Array


class _State(NamedTuple):
    argument: Array
    below: _End
    above: _End
    best: _Point
    second: _Point
    stalls: Array
    may_cut: Array
    """Cuts and bisections take turns, since rounding can lead a cut astray."""
    steps: Array
    is_done: Array


def find(
    attempt: Callable[[Array], tuple[Array, Path]],
    bracket: Bracket,
    like: Path,
    straightened: Callable[[Array], Array] = lambda miss: miss,
) -> tuple[Array, Path]:
    """The miss and the path where a nondecreasing miss is 0, or else at the nearest end.

    Args:
        attempt: Gives the miss and the path at an argument.
        bracket: Where to look.
        like: Any path of the same shape.
        straightened: A rising function of the miss, 0 at 0, that is more nearly linear.
    """

    def step(state: _State) -> _State:
        argument = state.argument
        miss, path = attempt(argument)
        end, point = _End(argument, miss, path), _Point(argument, straightened(miss), abs(miss))
        below, above = pick(miss < 0, (end, state.above), (state.below, end))
        second = pick(point.size <= state.second.size, point, state.second)
        best, second = pick(
            point.size <= state.best.size, (point, state.best), (state.best, second)
        )
        stalls = jnp.where(point.size <= state.best.size / 2, 0, state.stalls + 1)
        secant = _secant(best, second)
        is_bracketed = (below.argument < secant) & (secant < above.argument)
        is_usable = is_bracketed & (stalls < Projection.PATIENCE)
        safe = _safe_step(below, above)
        if bracket.rate is not None:
            cut = _cut(below, above, bracket.rate)
            is_inside = (below.argument < cut) & (cut < above.argument)
            safe = jnp.where(is_inside & state.may_cut & ~_is_wide(below, above), cut, safe)
        is_open = above.argument - below.argument > _ROUNDING * abs(argument)
        goes_on = (abs(miss) > bracket.tolerance) & is_open & ~path.is_empty
        return _State(
            jnp.where(is_usable, secant, safe),
            below,
            above,
            best,
            second,
            jnp.where(is_usable, stalls, 0),
            state.may_cut ^ ~is_usable,
            state.steps + 1,
            ~goes_on | (state.steps >= Projection.MOST_STEPS),
        )

    low, high, start, infinity, *hinted = (
        jnp.asarray(x, jnp.float64) for x in (*bracket[:3], jnp.inf, *bracket.hint)
    )
    hint, zero = _Point(hinted[0], hinted[1], infinity), jnp.int32(0)
    ends = _End(low, -infinity, like), _End(high, infinity, like)
    state = _State(start, *ends, hint, hint, zero, jnp.array(True), zero, jnp.array(False))
    state = lax.while_loop(lambda state: ~state.is_done, step, state)
    return _joined(state.below, state.above, bracket.tolerance)


def _secant(best: _Point, second: _Point) -> Array:
    """It moves by at least a rounding, so that a root which it has found gets bracketed."""
    move = -best.miss * (best.argument - second.argument) / (best.miss - second.miss)
    return best.argument + jnp.sign(move) * jnp.maximum(
        abs(move), _ROUNDING / 2 * abs(best.argument)
    )


def _safe_step(below: _End, above: _End) -> Array:
    """An end that has not been tried, or else the middle: by magnitude, if the ends are far off."""
    low, high = below.argument, above.argument
    by_magnitude = _expand((_compress(low) + _compress(high)) / 2)
    middle = jnp.where(_is_wide(below, above), by_magnitude, (low + high) / 2)
    return jnp.select([jnp.isinf(below.miss), jnp.isinf(above.miss)], [low, high], middle)


def _is_wide(below: _End, above: _End) -> Array:
    low, high = below.argument, above.argument
    return high - low > 1 + jnp.minimum(abs(low), abs(high))


def _cut(below: _End, above: _End, rate: Array) -> Array:
    """Where the bound's tangents at the two ends meet. If the miss jumps, it is there."""
    width, rise = above.argument - below.argument, (above.path.bound - below.path.bound) / rate
    return below.argument + (above.miss * width - rise) / (above.miss - below.miss)


def _compress(x: Array) -> Array:
    return jnp.sign(x) * jnp.log(1 + abs(x))


def _expand(x: Array) -> Array:
    return jnp.sign(x) * (jnp.exp(abs(x)) - 1)


def _joined(below: _End, above: _End, tolerance: Array | float) -> tuple[Array, Path]:
    """The nearer end, moved towards the other as far as it takes to meet the constraint."""
    near, far = pick(abs(below.miss) < abs(above.miss), (below, above), (above, below))
    mixes = (abs(near.miss) > tolerance) & jnp.isfinite(far.miss)
    share, levels = near.miss / (near.miss - far.miss), near.path.levels
    levels = jnp.where(mixes, levels + share * (far.path.levels - levels), levels)
    return jnp.where(mixes, 0, near.miss), near.path._replace(levels=levels)
