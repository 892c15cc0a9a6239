"""U and the functions whose expectations are known, as piecewise polynomials in units of size 1."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._jax.compiler import fenced
from ..arrays import running
from ..problem import Problem
from ..tables import farthest
from .frame import Frame

_STEEP_REACH = 1e7
"""Where the line ends under an odd top moment that binds. That moment's multiplier may have only
one value on the whole line, and this leaves it a range that is wider than its rounding."""

GAUGED = 1e15
"""A function's values beyond this level say nothing of its size."""


class Functions(NamedTuple):
    """Arrays over the functions hold U and then each f. Values are (f - base) / unit."""

    losses: Float[Array, " pieces+1"]
    knots: Float[Array, " pieces+1"]
    """The same as levels."""
    coefficients: Float[Array, "terms rows pieces"]
    """A row for each member of each function. A curved f has a second, which follows its first."""
    bases: Float[Array, " functions"]
    units: Float[Array, " functions"]
    """That of U is negative for a best case."""
    at_centre: Float[Array, ""]
    """U there."""
    unseen: Float[Array, ""]
    """What features between the knots could still add to the value."""
    is_broken: Bool[Array, ""]
    jumps: Bool[Array, ""]
    """Whether a curved part jumps."""


def support(problem: Problem, frame: Frame) -> Float[Array, " 2"]:
    """The limits, with an open end at the farthest level."""
    reach = _STEEP_REACH if problem.is_steep else farthest(max(2, problem.order))
    ends = frame.loss(reach * np.array([-1, 1]))
    given = zip(problem.limits, ends, strict=True)
    return jnp.stack([end if limit is None else jnp.clip(limit, *ends) for limit, end in given])


def named_losses(problem: Problem, frame: Frame) -> Float[Array, " knots"]:
    """Every knot and known quantile, and both sides of every jump."""
    parts = [quantile.range for quantile in problem.known.quantiles]
    for function in problem.functions:
        thresholds, _, inclusive = function._jumps()
        across = thresholds + np.where(inclusive, -1, 1) * frame.grain(thresholds)
        parts += [function.kinks(), thresholds, across]
    return jnp.concatenate(parts)


def levels_of(problem: Problem, frame: Frame, losses: Array) -> Float[Array, " knots"]:
    """The levels of sorted losses.

    Two losses that differ by a rounding can have one level. A jump between them would then have no
    width, and two values at that level, so they are moved a few roundings apart.
    """
    levels = fenced(frame.level(losses))
    if not any(len(function._jumps().inclusive) for function in problem.functions):
        return levels
    have_met = (jnp.diff(losses) > 0) & (jnp.diff(levels) == 0)
    return fenced(levels + 2.0**-50 * abs(levels) * running(have_met.astype(float)))


def by_mass(levels: Array) -> Array:
    """The most mass that a law of mean 0 and deviation 1 can put on each level."""
    return 1 / (1 + levels**2)


def gauge(
    problem: Problem, levels: Array, values: Array, centres: Array, weight: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """What to subtract from each function, and what to divide it by, given samples of them.

    U's unit is the most that a two-point law gains, or a thousandth of the most that one loses. An
    f's is the size of its range, so that a small probability keeps its digits.
    """
    signs, is_payoff = (
        np.append(problem.sign, np.ones(len(values) - 1)),
        np.arange(len(values)) == 0,
    )
    gains = signs[:, None] * (values - centres[:, None]) * weight(levels)
    gains = jnp.where(jnp.isfinite(gains) & (abs(levels) < GAUGED), gains, 0)
    units = jnp.where(is_payoff[:, None] & (gains > 0), gains, 1e-3 * abs(gains)).max(1)
    if problem.utility.is_curved:
        # A curve can lose without limit where no good law goes, and that says nothing of its size.
        is_near = abs(levels) <= jnp.where(gains[0].max() > 0, 0.1, 1)
        cap = jnp.where(is_near, abs(gains[0]), gains[0]).max()
        cap = jnp.where(cap > 0, cap, 1e-4 * jnp.where(abs(levels) <= 5, abs(gains[0]), 0).max())
        cap = jnp.maximum(cap, 1e-9 * jnp.minimum(units[0], 1))
        units = jnp.where(is_payoff, jnp.minimum(units, cap), units)
    if len(values) > 1:
        sizes = [
            jnp.where(jnp.isfinite(known.ranges), abs(known.ranges - centres[index]), 0).max()
            for index, known in enumerate(problem.known.expectations, 1)
        ]
        sizes = jnp.stack(sizes)
        sizes = jnp.where(sizes > 1e-13 * abs(centres[1:]), sizes, 1e3 * units[1:])
        units = jnp.maximum(units, jnp.pad(sizes, (1, 0)))
    units = jnp.where(units > 0, units, jnp.where(centres == 0, 1, abs(centres)))
    # A value that is small beside U(centre) keeps its digits if nothing is subtracted.
    return jnp.where(is_payoff & (abs(centres) <= 2 * units), 0, centres), units * signs


def scaled_rows(problem: Problem, members: list[Array], bases: Array, units: Array) -> Array:
    """A row for each member of each function, in that function's units."""
    owners = np.repeat(np.arange(len(members)), problem.members)[:, None]
    return (jnp.concatenate(members) - bases[owners]) / units[owners]


def scaled_ranges(problem: Problem, bases: Array, units: Array) -> Float[Array, "members 2"]:
    """The range of each of those rows after U's."""
    ranges = [known.ranges for known in problem.known.expectations]
    return scaled_rows(problem, [jnp.zeros((1, 2)), *ranges], bases, units)[1:]


def parabolas(levels: Array, values: Array, bumps: Array, at_zero: Array) -> Array:
    """The coefficients of chord + bump · t(1 - t) about each piece's point nearest to 0."""
    low, high = levels[:-1], levels[1:]
    inverse = jnp.where(high > low, 1 / (high - low), 0)
    left, right = values[:, :-1], values[:, 1:]
    constant = jnp.where(low >= 0, left, jnp.where(high <= 0, right, at_zero[:, None]))
    slope = (right - left + jnp.where(low >= 0, bumps, -bumps)) * inverse
    return jnp.stack([constant, slope, -bumps * inverse**2])


def powers(levels: Array, order: int) -> Float[Array, "order+1 order pieces"]:
    """The coefficients of z, z², … about each piece's point nearest to 0."""
    origins = jnp.clip(0, levels[:-1], levels[1:])
    table = np.array([[math.comb(k, j) for k in range(1, order + 1)] for j in range(order + 1)])
    exponents = (np.arange(1, order + 1) - np.arange(order + 1)[:, None])[..., None]
    result = jnp.ones_like(origins) * table[..., None]
    for power in range(order):
        result *= jnp.where(exponents > power, origins, 1)
    return result
