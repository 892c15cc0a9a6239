"""One solve, in float64 and without derivatives: standardise, search, and judge the result."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from . import corridors, crossings, spare
from .implicit import Answer, in_callers_units
from .polish import free_edges, value_of
from .setting import Setting, prepare
from .staircase import Staircase, pick
from .standard import Problem, standardise
from .stationarity import Point, System, identify

_AIM = 0.005
"""The searches aim at this share of the tolerance, so that the value is better than its proof."""

_CURVED_AIM = 0.05
"""Under a curved φ the grid would stop them short of that."""

_ROUNDING = 1e-13
"""Added to every bound, relative to the value, for the rounding of its own sums."""

_NO_PRICE = 1e-10
"""A smaller multiplier is zero, so that the gradient on a plateau is exactly zero."""

_SAME_MOMENT = 1e-8


class Outcome(NamedTuple):
    answer: Answer
    gap: Float[Array, ""]
    """How far the bound is from the value, in the caller's units."""
    certified: Bool[Array, ""]
    attained: Bool[Array, ""]
    unbounded: Bool[Array, ""]
    is_broken: Bool[Array, ""]
    system: System


def solve(
    problem: Problem, tolerance: Array, max_steps: Array, resolution: int, rounding: float
) -> Outcome:
    """`rounding` is the relative precision of the caller's numbers."""
    view = standardise(problem, jnp.ones(2))
    setting = prepare(view, resolution)
    is_constant = problem.locate(jnp.ones(2))[1] == 0
    unbounded = setting.ends.unbounded & ~is_constant
    max_steps = jnp.where(unbounded | setting.is_broken, 0, max_steps)
    aim = tolerance * (_CURVED_AIM if problem.distortion.is_curved else _AIM)
    if crossings.applies(problem):
        point, bound = crossings.search(setting, aim, max_steps)
        most_free = int(problem.distortion.has_density)
    else:
        point, bound = corridors.search(setting, aim, tolerance, max_steps, rounding)
        most_free = free_edges(setting)

    # Finishing changes no value, so a caller who reads only that does not pay for it.
    value = jnp.where(is_constant, 0, value_of(setting, point))
    point = _finish(setting, point, is_constant)
    gap = jnp.maximum(bound - value, 0) + _ROUNDING * jnp.maximum(1, abs(value))
    gap = jnp.where(
        is_constant, 0, jnp.where(setting.ends.provable & ~jnp.isnan(gap), gap, jnp.inf)
    )
    certified = gap <= tolerance * problem.gap_unit(value)
    whole = problem.distortion(jnp.ones(()))
    value = problem.utility(view.origin) * whole + problem.sign * view.scale * value
    system = identify(setting, point, most_free)
    return Outcome(
        in_callers_units(problem, system, point, value),
        gap * view.scale,
        certified,
        is_constant | (_is_attained(problem, point) & ~unbounded),
        unbounded,
        setting.is_broken,
        system,
    )


def _finish(setting: Setting, point: Point, is_constant: Array) -> Point:
    problem, (law, multipliers, escape, place) = setting.view.problem, point
    multipliers = jnp.where(abs(multipliers) < _NO_PRICE, 0, multipliers)
    if problem.order == 2 and problem.is_open:
        wanted = (escape > 0) & (setting.ends.rate == 0)
        law = spare.place(setting.view.moved(place), setting.cells, law, multipliers[0], wanted)
        left = 1 - law.moment(2)
        escape = jnp.where((escape > 0) & (left > _SAME_MOMENT), left, 0)
    # With no deviation, the higher moments need not belong to any law.
    at_mean = Staircase(jnp.zeros_like(law.masses).at[0].set(1), jnp.zeros_like(law.levels))
    law = pick(is_constant & jnp.isnan(law.moment(1)), at_mean, law)
    return Point(law, multipliers, escape, place)


def _is_attained(problem: Problem, point: Point) -> Array:
    attained = point.escape <= _SAME_MOMENT
    if problem.order == 2 and problem.moments.std.ndim:  # Less variance may still be enough.
        std = problem.locate(point.place)[1]
        attained |= std**2 * point.law.moment(2) >= problem.moments.std[0] ** 2
    for power, moment in problem.moments.standardised().items():
        if power > problem.order:
            attained &= abs(problem.sign**power * point.law.moment(power) - moment) <= _SAME_MOMENT
    return attained
