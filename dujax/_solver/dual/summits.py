"""Where a polynomial of degree 2, 3 or 4 is highest on an interval. Ties go towards the centre."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..arrays import pick
from ..tables import horner, jets

_MOST_STEPS, _STILL = 60, 1e-9


def highest(coefficients: list[Array], origin: Array, start: Array, stop: Array) -> Array:
    """The coefficients are those of the powers of (level - origin), from the first."""
    if len(coefficients) == 2:
        slope, bend = coefficients
        chord = slope + bend * ((start - origin) + (stop - origin))
        end = jnp.where(chord > 0, stop, jnp.where((chord < 0) | (bend > 0), start, 0))
        return jnp.clip(jnp.where(bend < 0, origin - slope / (2 * bend), end), start, stop)
    # A cubic is a quartic whose far summit lies beyond every level.
    top = coefficients[3] if len(coefficients) > 3 else jnp.zeros_like(coefficients[0])
    quartic = [*coefficients[:3], jnp.where(top == 0, -1e-200, top)]
    low, high = (jnp.clip(origin + end, start, stop) for end in _concave_stretches(quartic))
    best = None
    for level in (*_climb(quartic, origin, low, high), start, stop):
        found = (level - origin) * horner(coefficients, level - origin), level
        best = found if best is None else pick(found[0] > best[0], found, best)
    assert best is not None
    return best[1]


def _concave_stretches(quartic: list[Array]) -> tuple[Array, Array]:
    """The ends of two stretches that hold every summit, each with a convex or a concave slope."""
    _, c2, c3, c4 = quartic
    middle, discriminant = -c3 / (4 * c4), 9 * c3**2 - 24 * c2 * c4
    large = -(3 * c3 + jnp.where(c3 < 0, -1, 1) * jnp.sqrt(discriminant))
    roots = pick(discriminant > 0, (large / (12 * c4), 2 * c2 / large), (middle, middle))
    first, last = jnp.minimum(*roots), jnp.maximum(*roots)
    is_left = np.array([True, False]).reshape(2, *[1] * c4.ndim)
    outer = jnp.where(is_left, -jnp.inf, last), jnp.where(is_left, first, jnp.inf)
    inner = jnp.where(is_left, first, middle), jnp.where(is_left, middle, last)
    return pick(c4 < 0, outer, inner)


def _climb(quartic: list[Array], origin: Array, low: Array, high: Array) -> Array:
    """Newton's method on the slope, which is convex or concave here, so that it cannot cycle."""
    _, _, c3, c4 = quartic
    polynomial = [0 * c4, *quartic]
    # The first step goes to where one term of the slope's Taylor series would cancel it.
    level = jnp.clip(0, low, high)
    _, slope, bend = jets(polynomial, level - origin)
    third = 3 * c3 + 12 * c4 * (level - origin)
    reach = jnp.fmin(abs(slope / bend), jnp.sqrt(abs(slope / third)))
    reach = jnp.fmin(reach, _rough_cube_root(abs(slope / (4 * c4))))
    level = jnp.clip(level + jnp.where(slope == 0, 0, jnp.sign(slope) * reach), low, high)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        level, _, count = state
        _, slope, bend = jets(polynomial, level - origin)
        moved = jnp.clip(level - jnp.where(bend < 0, slope / bend, 0), low, high)
        return moved, (abs(moved - level) > _STILL * (1 + abs(level))).any(), count + 1

    state = level, jnp.ones((), bool), jnp.int32(0)
    return lax.while_loop(lambda state: state[1] & (state[2] < _MOST_STEPS), step, state)[0]


def _rough_cube_root(x: Array) -> Array:
    """Within 6%, since the bits of a float are close to its logarithm."""
    bits = lax.bitcast_convert_type(x, jnp.int64).astype(float) / 3 + 682 * 2.0**52
    return lax.bitcast_convert_type(bits.astype(jnp.int64), jnp.float64)
