"""The fast search: over the quantile levels at which q crosses the cuts of U.

It serves a nondecreasing piecewise-linear U with two moments and at most one limit. Spare variance
can then escape, so the variance is only an upper limit, and the problem is concave once the
crossings are fixed. Under atoms alone they are a finite choice, and every choice is solved side by
side. Under a density there is one continuous crossing, which `bisection` searches.
"""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from . import bisection
from .cells import Cells
from .multipliers import MOST_STRETCH, Multipliers
from .regions import Assigned, assign, cut, layout, optimise
from .setting import Setting
from .staircase import Staircase
from .standard import Problem, Standard
from .stationarity import Point

MOST_LISTED = 4096
"""Beyond this many assignments, pruning is faster than listing."""


def assignments(problem: Problem) -> int:
    """How many ways there are to place the atoms in the regions."""
    atoms = jax.eval_shape(lambda: problem.distortion.atoms())[0].size
    return math.comb(atoms + len(layout(problem)) - 1, atoms)


def applies(problem: Problem) -> bool:
    if problem.utility.bends is None or problem.order > 2:
        return False
    if not problem.is_open:
        return False
    if problem.distortion.has_density:
        return len(layout(problem)) <= 2
    return assignments(problem) <= MOST_LISTED


def search(setting: Setting, tolerance: Array, max_steps: Array) -> tuple[Point, Array]:
    """The best point found, and a bound on the value of every law."""
    view, cells = setting.view, setting.cells
    if view.problem.distortion.has_density and len(layout(view.problem)) > 1:
        assigned, multipliers, prices, bound = bisection.search(view, cells, tolerance, max_steps)
    else:
        assigned, multipliers, bound = _list(view, cells)
        prices = jnp.stack(multipliers.prices)
    return _point(assigned, multipliers, prices), bound


def _list(view: Standard, cells: Cells) -> tuple[Assigned, Multipliers, Array]:
    regions, weights = cut(view), cells.weights + cells.edge_atoms
    # Below the first atom there is no weight, so nothing is lost by leaving it in the first region.
    choices = itertools.combinations_with_replacement(range(len(regions.floor)), len(weights) - 1)
    choices = jnp.asarray(np.array([(0, *choice) for choice in choices], np.int32))

    def assigned(choice: Array) -> Assigned:
        return assign(regions, view.support[1], cells.masses, weights, choice)

    listed = jax.vmap(assigned, out_axes=-1)(choices)
    solved = optimise(listed)
    best = jnp.argmax(solved.value - solved.multipliers.doubt)
    chosen = jax.tree.map(lambda part: part[..., best], (listed, solved.multipliers))
    return *chosen, solved.bound.max()


def _point(assigned: Assigned, multipliers: Multipliers, prices: Array) -> Point:
    masses = assigned.concave.masses
    levels, free, rates = assigned.concave.respond(*multipliers)
    moving = jnp.where(free, masses, 0)
    per_mass = jnp.where(jnp.sum(moving) > 0, 1 / jnp.sum(moving), 0)
    rate = jnp.sum(moving * rates) * per_mass
    # Measured from their mean rate, the free levels keep the digits that a huge τ rounds away.
    spread = jnp.where(abs(rates - rate) > 1e-13 * rate, rates - rate, 0) * multipliers.stretch
    levels = jnp.where(free, spread - jnp.sum((masses - moving) * levels) * per_mass, levels)
    levels = jnp.clip(levels, assigned.concave.floor, assigned.concave.upper)
    # With variance to spare, its price is exactly zero, and that of the mean is the free rate.
    exact = jnp.stack([jnp.where(per_mass > 0, rate, prices[0]), 0.0])
    prices = jnp.where(prices[1] <= 0.5 / MOST_STRETCH * (1 + 1e-3), exact, prices)
    law = Staircase(masses, levels).tidy()
    spare = 1 - law.moment(2)
    return Point(law, prices, jnp.where(spare > 1e-9, spare, 0), jnp.ones(2))
