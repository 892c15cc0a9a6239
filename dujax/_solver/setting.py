"""Everything about a standardised problem that is worked out once, before any search."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from . import ends, kinks
from .cells import Cells, discretise
from .staircase import Staircase
from .standard import Standard

FARTHEST = 1e17
"""No level lies beyond this many deviations. Mass further out could not change a float64 value."""


def sample_levels(view: Standard) -> Float[Array, " knots"]:
    """The fixed part of the mesh of levels: fine near the mean and geometric far from it."""
    is_curved = view.problem.utility.is_curved
    near = np.sinh(np.linspace(0, np.arcsinh(16), 65 if is_curved else 8))[1:]
    far = 2.0 ** (np.r_[5:10, 10:59:3] if is_curved else np.r_[8:61:4])
    # A linear U needs no far samples on a side that has a limit.
    below, above = (
        np.append(near, far if is_curved or limit is None else FARTHEST)
        for limit in view.problem.limits
    )
    grid = np.clip(np.concatenate([-below[::-1], [0], above]), -FARTHEST, FARTHEST)
    return jnp.clip(grid, *view.support)


class Setting(NamedTuple):
    view: Standard
    cells: Cells
    """The outermost cells carry the most that the tails beyond them can add."""
    ends: ends.Ends
    tail_bonus: Float[Array, " 2"]
    """The least that those tails can add."""
    kinks: Float[Array, " kinks"]
    """As losses."""
    is_broken: Bool[Array, ""]
    """Whether U is NaN, or overflows out of nowhere, somewhere in the support."""
    knots: Float[Array, " knots"]
    """The levels that all nodes of the general search share, once it has found U's narrow peaks."""

    @property
    def end_masses(self) -> Float[Array, " 2"]:
        return self.cells.masses[np.array([0, -1])]

    def tail_steps(self, law: Staircase) -> Bool[Array, "2 steps"]:
        """Which steps of a tidy law are exactly the outermost cells."""
        step, real = jnp.arange(len(law.masses)), law.masses > 0
        outermost = step == jnp.stack([0, real.sum() - 1])[:, None]
        return outermost & (abs(law.masses / self.end_masses[:, None] - 1) < 1e-6)

    def value(self, law: Staircase, place: Float[Array, " 2"]) -> Array:
        """The value of a tidy law under the distortion itself, not under its cells."""
        weights, payoffs = self.view.problem.weights, self.view.moved(place).payoff(law.levels)
        value = law.value(weights, payoffs, spread=weights.has_density)
        if weights.is_curved:
            value += self.tail_bonus @ jnp.where(self.tail_steps(law), payoffs, 0).sum(1)
        return value


def prepare(view: Standard, resolution: int) -> Setting:
    weights = view.problem.weights
    cells, far, bonus = discretise(weights, resolution), ends.examine(view), jnp.zeros(2)
    if weights.is_curved:
        outermost = np.array([0, -1])
        masses = cells.masses[outermost]
        local = ends.local_exponents(weights, masses)
        heavier, lighter = jnp.minimum(local, far.exponents), jnp.maximum(local, far.exponents)
        most = ends.tail_bonus(weights, masses, far.growth, heavier)
        cells = cells._replace(weights=cells.weights.at[outermost].add(most))
        bonus = ends.tail_bonus(weights, masses, far.growth, lighter)
        far = far._replace(
            provable=far.provable & ((far.growth == 0) | (far.growth < heavier + 1e-3)).all()
        )
    grid, is_broken = sample_levels(view), jnp.asarray(False)
    if view.problem.utility.is_curved:
        curve = view.curve(grid)
        size = 1 + view.std + abs(view.problem.utility.curve(view.origin))
        modest, infinite = abs(curve) * view.scale < 1e15 * size, curve == jnp.inf
        sudden = (infinite[1:] & modest[:-1]) | (infinite[:-1] & modest[1:])
        is_broken = jnp.isnan(curve).any() | sudden.any()
    return Setting(view, cells, far, bonus, kinks.find(view, grid), is_broken, jnp.zeros(0))
