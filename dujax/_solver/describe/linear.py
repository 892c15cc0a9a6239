"""Piecewise-linear functions and steps, which the tables hold exactly."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._model.utilities.base import AbstractUtility
from ..arrays import at, sort
from ..problem import Problem
from ..tables import padded_size
from .frame import Frame
from .functions import (
    GAUGED,
    Functions,
    by_mass,
    gauge,
    levels_of,
    named_losses,
    parabolas,
    scaled_ranges,
    scaled_rows,
    support,
)
from .gaps import without_gaps

_GAUGES = np.array([-4.0, -1.0, 1.0, 4.0, 0.0])
"""Besides the knots, the levels at which a function's size is read. The centre comes last."""


def tabulate(problem: Problem, frame: Frame) -> Functions:
    functions, (lower, upper) = problem.functions, support(problem, frame)
    inner = jnp.clip(named_losses(problem, frame), lower, upper)
    inner = sort(inner)[0] if len(inner) > 1 else inner
    spare = padded_size(max(4, len(inner) + 1)) - len(inner)
    losses = jnp.concatenate([lower[None], inner, jnp.full(spare, upper)])
    gauges = jnp.append(_beyond(frame.level(inner)), _GAUGES)
    samples = jnp.append(losses, jnp.clip(frame.loss(gauges), lower, upper))
    members = [function._rows(samples) for function in functions]
    values = jnp.stack([own.mean(0) for own in members])
    bases, units = gauge(problem, frame.level(samples), values, values[:, -1], by_mass)
    scaled = scaled_rows(problem, members, bases, units)
    at_knots = scaled[:, : len(losses)]
    # These are read before any knot is dropped, since a kink just past a threshold may be one.
    slopes = [function._slopes(losses[:-1]) for function in functions]
    if len(problem.utility._jumps().inclusive) and problem.known.expectations:
        ranges = scaled_ranges(problem, bases, units)
        kept = without_gaps(problem, frame, losses, at_knots[1:], ranges)
        losses, at_knots = at(losses, kept), at(at_knots, kept, 1)
    knots = levels_of(problem, frame, losses)
    rows = parabolas(knots, at_knots, jnp.zeros_like(at_knots[:, 1:]), scaled[:, -1])
    # The rounding of a chord must not tilt a flat piece.
    is_flat = jnp.concatenate(
        [_is_flat(function, own, losses) for function, own in zip(functions, slopes, strict=True)]
    )
    rows = jnp.where(is_flat & (np.arange(3) == 1)[:, None, None], 0, rows)
    false = jnp.zeros((), bool)
    return Functions(losses, knots, rows, bases, units, values[0, -1], jnp.zeros(()), false, false)


def _beyond(knots: Array) -> Float[Array, " 2"]:
    """A level past the knots on each side, for a function that is flat up to the last of them.

    Twice as far out is about where a two-point law gains the most from it.
    """
    sides = np.array([-1, 1])
    distances = jnp.where(abs(knots) < GAUGED, sides[:, None] * knots, 0)
    return distances.max(1, initial=2) * 2 * sides


def _is_flat(
    function: AbstractUtility, slopes: Array, losses: Array
) -> Bool[Array, "members pieces"]:
    passed = function._jumps().passed(losses)
    return (slopes == 0) & (passed[:-1] == passed[1:]).all(1)
