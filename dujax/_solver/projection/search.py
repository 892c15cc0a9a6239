"""The second stage: the multipliers, each found by a search of its own inside the one before.

With ρ the sum of the spheres' multipliers, the Lagrangian's best path is the projection of

    first centre + (gains + Σ κₖ · (k-th centre - first centre)) / ρ + a constant

onto the ordered paths within the limits. The constant sets the mean, ρ the distance from the first
centre, and each further κₖ the distance from its own. The least bound over the inner multipliers is
convex in the outer one, so each distance falls as its multiplier rises.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._isotonic import project_between, project_here
from ..._jax.batches import one_by_one
from ..tuning import Projection
from .program import Path, Program
from .roots import Bracket, find

_DEAREST = 1e8
"""A multiplier this many times its usual size brings its squared distance within 1e-16 of the
least that the inner constraints allow."""

_FARTHEST = 1e40
"""No level, and so no constant that sets the mean, is larger."""

MEAN_ROUNDING, _DISTANCE_ROUNDING = 2e-14, 4e-15
"""The rounding of a long sum of levels, and of a distance between levels."""

_RELATIVE_ROUNDING = 2e-13
"""The rounding of a squared distance, relative to itself."""

FEASIBLE = 1e3
"""A constraint is met if it misses by at most this many times its rounding."""


def excess_rounding(program: Program, sphere: int) -> Array:
    return _RELATIVE_ROUNDING + _DISTANCE_ROUNDING / program.radii[sphere]


def search(program: Program) -> Path:
    """The best path for the first row of gains, with the bound for the last.

    Searches inside searches would multiply the waits of lanes in lockstep, so on a CPU those run
    for one problem at a time.
    """
    searches = len(program.radii) + (program.mean is not None and program.limits is not None)
    searches -= program.has_variance and program.limits is None
    return one_by_one(_search, program) if searches > 1 else _search(program)


def _search(program: Program) -> Path:
    def solve(gains: Array) -> Path:
        return _price_spheres(program, gains, jnp.zeros(0))

    if len(program.gains) == 1:
        return solve(program.gains[0])
    paths = lax.map(solve, program.gains)
    return jax.tree.map(lambda rows: rows[0], paths)._replace(bound=paths.bound[-1])


def _blank(program: Program) -> Path:
    zero, multipliers = jnp.zeros(()), jnp.zeros(1 + len(program.radii))
    return Path(jnp.zeros_like(program.masses), multipliers, zero, zero, jnp.zeros((), bool))


def _emptied(path: Path, fails: Array) -> Path:
    return path._replace(is_empty=path.is_empty | fails)


def _price_spheres(program: Program, gains: Array, prices: Array) -> Path:
    """The best path, given the multipliers of the spheres from the second to some last one."""
    sphere = 1 + len(prices)
    if sphere == len(program.radii):
        return _price_first_sphere(program, gains, prices)
    usual, rounding = program.steepness / program.radii[sphere], excess_rounding(program, sphere)

    def attempt(multiple: Array) -> tuple[Array, Path]:
        path = _price_spheres(program, gains, jnp.append(prices, multiple * usual))
        return -program.excess(path.levels, sphere), path

    def inverse_distance(slack: Array) -> Array:
        return lax.rsqrt(1 - slack) - 1

    rate = usual * program.radii[sphere] ** 2 / 2
    bracket = Bracket(0.0, _DEAREST, 1.0, (0.0, -1.0), rounding, rate)
    slack, path = find(attempt, bracket, _blank(program), inverse_distance)
    return _emptied(path, slack < -FEASIBLE * rounding)


def _price_first_sphere(program: Program, gains: Array, prices: Array) -> Path:
    """The search is over the square of 1 / ρ, in which the squared distance is piecewise linear."""
    first, others = program.centres[0], program.centres[1:]
    pull = gains + (prices[:, None] * (others - first)).sum(0)

    def path_at(reach: Array, levels: Array, constant: Array) -> Path:
        own = jnp.stack([-constant / reach, 1 / reach - prices.sum()])
        multipliers = jnp.append(own, prices)
        bound = program.lagrangian(gains, levels, multipliers)
        return Path(levels, multipliers, 1 / reach, bound, jnp.zeros((), bool))

    if program.has_variance and program.limits is None:
        # The projection commutes with shifts and stretches, so the moments have a formula.
        shape, mean = _centred(program, project_here(pull, program.masses))
        reach = jnp.minimum(lax.rsqrt(program.average(shape**2)), 1 / Projection.LEAST_CURVATURE)
        return path_at(reach, reach * shape, -reach * mean)

    # The multiplier of a variance may be negative, but not that of a ball.
    longest = 1 / (Projection.LEAST_CURVATURE + (0 if program.has_variance else prices.sum()))
    apart = jnp.sqrt(program.average((others - first) ** 2))
    usual = jnp.minimum(program.radii[0] / (program.steepness + (prices * apart).sum()), longest)
    rounding = excess_rounding(program, 0)

    def attempt(square: Array) -> tuple[Array, Path]:
        reach = usual * jnp.sqrt(square)
        path = _price_mean(program, first + reach * pull, reach, functools.partial(path_at, reach))
        return program.excess(path.levels, 0), path

    bracket = Bracket(_DEAREST**-2, (longest / usual) ** 2, 1.0, (0.0, -1.0), rounding)
    excess, path = find(attempt, bracket, _blank(program))
    return _emptied(path, excess > FEASIBLE * rounding)


def _centred(program: Program, levels: Array) -> tuple[Array, Array]:
    """The levels less their mean, and the mean. A second pass removes the rounding of the first."""
    mean = program.average(levels)
    rest = program.average(levels - mean)
    return levels - mean - rest, mean + rest


def _price_mean(
    program: Program, wanted: Array, reach: Array, path_at: Callable[[Array, Array], Path]
) -> Path:
    """The ordered path within the limits that is nearest to `wanted` plus the right constant."""
    limits = program.limits
    is_stepped = limits is not None and limits.shape[1] > 1
    if not is_stepped:
        wanted = project_here(wanted, program.masses)

    def nearest(constant: Array) -> Path:
        levels = wanted + constant
        if limits is None:
            return path_at(levels, constant)
        if is_stepped:
            return path_at(project_between(levels, program.masses, *limits), constant)
        return path_at(jnp.clip(levels, *limits), constant)

    if program.mean is None:
        return nearest(jnp.zeros(()))
    if limits is None:
        shape, mean = _centred(program, wanted)
        target = jnp.clip(mean, *program.mean)
        return path_at(shape + target, target - mean)

    def attempt(constant: Array) -> tuple[Array, Path]:
        path = nearest(constant)
        return program.mean_excess(path.levels, -constant), path

    # The hint gives the first step a slope of 1, which is right if no level is on a limit.
    hint = -_FARTHEST, -_FARTHEST
    bracket = Bracket(-_FARTHEST, _FARTHEST, 0.0, hint, MEAN_ROUNDING, 1 / reach)
    excess, path = find(attempt, bracket, _blank(program))
    return _emptied(path, abs(excess) > FEASIBLE * MEAN_ROUNDING)
