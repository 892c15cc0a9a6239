"""The concave problem at any position of one continuous crossing, with bounds around it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .cells import Cells, corners, reach
from .multipliers import Multipliers, total
from .regions import Assigned, Regions, assign, optimise
from .spans import Probe, Span
from .staircase import remaining
from .standard import Standard


class Crossing(NamedTuple):
    view: Standard
    cells: Cells
    regions: Regions

    def below(self, position: Array) -> Array:
        """The share of each cell that lies before `position`."""
        return jnp.clip(position - jnp.arange(len(self.cells.masses)), 0, 1)

    def assigned(self, position: Array) -> Assigned:
        """The cells, with the one at `position` split in two."""
        below, cells = self.below(position), self.cells
        is_above = jnp.arange(len(below) + 1) > jnp.minimum(position, len(below) - 0.5)

        def split(lower: Array, upper: Array) -> Array:
            return jnp.where(is_above, jnp.pad(upper, (1, 0)), jnp.pad(lower, (0, 1)))

        masses = split(cells.masses * below, cells.masses * (1 - below))
        weights = split(cells.weights * below, cells.weights * (1 - below))
        if len(cells.atom_levels):
            weights += split(cells.edge_atoms * (below > 0), cells.edge_atoms * (below == 0))
        return assign(self.regions, self.view.support[1], masses, weights, is_above.astype(int))

    def mass(self, start: Array, stop: Array) -> Array:
        return total(self.cells.masses * (self.below(stop) - self.below(start)))

    def slope(self, position: Array, assigned: Assigned, multipliers: Multipliers) -> Array:
        """The gain from moving a unit of mass from just above the crossing to just below it."""
        levels = assigned.concave.levels(*multipliers)
        linear, quadratic = multipliers.prices
        densities = assigned.weights / assigned.concave.masses
        cell = jnp.floor(position)
        if len(self.cells.atom_levels):
            densities = self.cells.densities[cell.astype(int)]
        gains = densities * assigned.payoffs(levels) - levels * (linear + quadratic * levels)
        index = jnp.arange(len(levels))
        return total(jnp.where(index == cell, gains, 0) - jnp.where(index == cell + 1, gains, 0))

    def curvature_error(self, start: Array, stop: Array) -> Array:
        """The most that any law can gain between these positions from φ lying below its chord."""
        if not self.view.problem.distortion.is_curved:
            return jnp.zeros(())
        shares = self.below(stop) - self.below(start)
        masses, weights = shares * self.cells.masses, shares * self.cells.weights
        surplus = weights - masses * weights.sum() / masses.sum()
        lowest, highest = reach(self.cells.masses)
        ends = jnp.stack(
            [lowest[jnp.floor(start).astype(int)], highest[jnp.ceil(stop).astype(int)]]
        )
        rise = jnp.diff(self.view.payoff(jnp.clip(jnp.clip(ends, *self.view.support), -1e40, 1e40)))
        by_cantelli = remaining(surplus).max() * rise[0]
        by_schwarz = jnp.sqrt(jnp.where(masses > 0, surplus**2 / masses, 0).sum())
        return jnp.nan_to_num(jnp.minimum(by_cantelli, by_schwarz))

    def arch(self, span: Span) -> Array:
        """A bound on the span under φ's chord, from multipliers that move linearly along it.

        For fixed levels the Lagrangian is then a parabola. It rises above its chord by the mass
        times the change in the price of moving from the level above the cut to the one below.
        """
        left, right, cut = span.left, span.right, self.regions.floor[1]
        linear, quadratic = jnp.stack(left.multipliers.prices) - jnp.stack(right.multipliers.prices)
        head = self.mass(jnp.zeros(()), left.position)
        tail = self.mass(right.position, jnp.full((), jnp.inf))
        low, high = jnp.clip(
            jnp.stack([-jnp.sqrt(1 / head - 1), jnp.sqrt(1 / tail - 1)]), *self.view.support
        )
        price = linear + jnp.maximum(quadratic * (cut + low), quadratic * (cut + high))
        bulge = span.mass * (high - low) * jnp.maximum(price, 0)
        lift = jnp.maximum(bulge - abs(right.bound - left.bound), 0)
        return jnp.maximum(left.bound, right.bound) + jnp.where(lift == 0, 0, lift**2 / (4 * bulge))

    def visit(
        self, positions: Float[Array, " 3"], guess: Multipliers
    ) -> tuple[Probe, tuple[Array, Array], tuple[Array, Array]]:
        """Solve at the middle position, and give its lines over the spans on either side."""
        assigned = jax.vmap(self.assigned)(positions)
        here = jax.tree.map(lambda part: part[1], assigned)
        multipliers, _, value = optimise(here, guess)
        duals = jax.vmap(lambda at: at.dual(multipliers))(assigned)
        before, after = jax.vmap(self.curvature_error)(positions[:-1], positions[1:])
        slope = jnp.where(value > -jnp.inf, self.slope(positions[1], here, multipliers), jnp.nan)
        point = Probe(positions[1], value, duals[1], slope, jnp.full((), jnp.nan), *multipliers)
        return point, (duals[0] + before, duals[1] + before), (duals[1] + after, duals[2] + after)

    def corners(self) -> Float[Array, " corners"]:
        """The positions of φ's corners and ends, but none that a law cannot have."""
        size, weights = len(self.cells.masses), self.view.problem.weights
        inner = np.arange(1, size)
        if weights.is_curved:
            inner = jnp.sort(self.cells.holding(corners(weights)))
        return jnp.maximum(jnp.pad(inner, 1, constant_values=(0, size)), self.first_position())

    def first_position(self) -> Array:
        """No law puts more mass above the cut than Cantelli's and Markov's inequalities allow."""
        (lower, upper), level = self.view.support, self.regions.floor[1]
        most = jnp.minimum(1 / (1 + level**2), 1 / (1 - level / lower))
        most = jnp.where(level > upper, 0, jnp.where(level > 0, most, 1))
        masses = self.cells.masses
        # An atom that touches the limit may still be read above the cut.
        shares = (most * (1 + 1e-12) - remaining(masses)[1:]) / masses
        return len(masses) - jnp.sum(jnp.where(masses > 0, jnp.clip(shares, 0, 1), shares >= 0))
