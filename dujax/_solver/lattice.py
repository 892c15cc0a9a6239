"""A finite set of points on which the Lagrangian's best path bounds that over all levels.

On each interval of a mesh, the powers of z and a parabola above U are polynomials. A polynomial is
the binomial mean of its Bernstein coefficients, and binomial laws rise with their parameter. So
every nondecreasing sequence of levels is a mixture of nondecreasing sequences of coefficients, and
the best of those bounds it. The excess is of second order in the mesh, and zero at a knot.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .staircase import running
from .standard import Standard

_PROBES = np.array([1 / 32, 1 / 2, 31 / 32])
"""Where in an interval a curved utility is compared with its chord."""


_AUDITS, _AUDITED, _MOST_PEAKS = 128, 64.0, 8
"""The audit has so many samples an interval, out to so many deviations, for so many peaks."""


def blossoms(low: Array, high: Array, degree: int) -> Float[Array, "*shape degree+1 degree+1"]:
    """The Bernstein coefficients (second-last axis) of each power from 0 (last axis)."""
    orders = range(degree + 1)
    table = np.zeros((degree + 1,) * 3)
    for j, k, i in np.ndindex(table.shape):
        if i <= k:
            table[j, k, i] = math.comb(j, i) * math.comb(degree - j, k - i) / math.comb(degree, k)
    products = (jnp.stack([high**i * low ** max(k - i, 0) for k in orders], -1) for i in orders)
    terms = [product[..., None, :] * table[..., i] for i, product in enumerate(products)]
    return sum(terms[1:], terms[0])


class Lattice(NamedTuple):
    knots: Float[Array, " knots"]
    powers: Float[Array, "order points"]
    """The coefficients of z, z², …. The first row says where each point lies."""
    payoffs: Float[Array, " points"]
    """The coefficients of a function that is at least U."""

    @property
    def levels(self) -> Float[Array, " points"]:
        return self.powers[0]

    def window(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The first and last point needed to cover the levels from `low` to `high`."""
        first = jnp.searchsorted(self.knots, low, side="right", method="compare_all") - 1
        last = jnp.searchsorted(self.knots, high, side="left", method="compare_all")
        return len(self.powers) * jnp.minimum(first, last), len(self.powers) * jnp.maximum(
            first, last
        )

    def prices(self, multipliers: Float[Array, " order"]) -> Float[Array, " points"]:
        return (multipliers[:, None] * self.powers).sum(0)

    def usage(self, paths: Int[Array, "paths cells"], amounts: Array) -> Float[Array, " points"]:
        """The sum of `amounts` at each point."""
        return jnp.zeros_like(self.payoffs).at[paths].add(amounts)

    def refined(self, multipliers: Array, mass: Array, weight: Array, size: int) -> Array:
        """`size` knots that share out the error where this mass and weight rest."""
        degree = len(self.powers)

        def by_interval(values: Array) -> Float[Array, "intervals degree+1"]:
            return jnp.column_stack([values[:-1].reshape(-1, degree), values[degree::degree]])

        def bend(values: Array) -> Array:
            return abs(jnp.diff(by_interval(values), n=2)).max(1)

        scaled = jnp.arcsinh(self.knots)
        price_bend = bend(self.prices(multipliers)) + 1e-4 * jnp.diff(scaled) ** 2
        errors = by_interval(mass).sum(1) * price_bend + by_interval(weight).sum(1) * bend(
            self.payoffs
        )
        demand = jnp.cbrt(jnp.minimum(errors, 1)) * (jnp.diff(scaled) > 0)
        # The optimum may lie just across a knot, so the neighbours get a share.
        demand += (
            0.25
            * (jnp.pad(demand[1:], (0, 1)) + jnp.pad(demand[:-1], (1, 0)))
            * (jnp.diff(scaled) > 0)
        )
        shares = running(demand)
        return jnp.sinh(jnp.interp((np.arange(size) + 0.5) / size * shares[-1], shares, scaled))


def build(view: Standard, knots: Float[Array, " knots"]) -> Lattice:
    """The lattice on these sorted knots, which include every kink of U."""
    degree = view.problem.order
    low, high = knots[:-1], knots[1:]
    powers = blossoms(low, high, degree)[:, :-1, 1:].reshape(-1, degree)
    powers = jnp.vstack([powers, knots[-1] ** np.arange(1, degree + 1)]).T
    ends, bumps = view.payoff(knots), jnp.zeros_like(low)
    left, right = ends[:-1], ends[1:]
    if view.problem.utility.is_curved:
        left, right, bumps = _parabolas(view, knots, left, right)
        ends = jnp.maximum(jnp.append(left, -jnp.inf), jnp.append(-jnp.inf, right))
    share = np.arange(degree) / degree
    payoffs = left[:, None] + (right - left)[:, None] * share
    payoffs += bumps[:, None] * (share * (1 - share) * degree / (degree - 1))
    return Lattice(knots, powers, jnp.append(payoffs.at[:, 0].set(ends[:-1]), ends[-1]))


def _parabolas(view: Standard, knots: Array, left: Array, right: Array) -> tuple[Array, ...]:
    """End values and a β for which chord + β t(1 - t) is at least U on each interval.

    The ratio (U - chord) / t(1 - t) is a second divided difference, so it is monotone wherever U″
    is. Its largest probe, plus the spread of the probes, covers the stretches between them.
    """
    probes = view.payoff(knots[:-1, None] + jnp.diff(knots)[:, None] * _PROBES)
    chords = left[:, None] + (right - left)[:, None] * _PROBES
    ratios = (probes - chords) / (_PROBES * (1 - _PROBES))
    bumps = 2 * ratios.max(1) - ratios.min(1)
    bumps = jnp.where(ratios.max(1) < 0, jnp.minimum(bumps, 0), bumps)
    # Where a monotone U turns sharply, its higher end is a much lower roof than any parabola.
    top = jnp.maximum(left, right)
    flat = (probes.max(1) <= top) & (bumps > 2 * abs(right - left))
    return jnp.where(flat, top, left), jnp.where(flat, top, right), jnp.where(flat, 0, bumps)


def audit(view: Standard, knots: Float[Array, " knots"]) -> tuple[Float[Array, " peaks"], Array]:
    """Look between these sorted knots for narrow peaks of U that stand above their parabolas.

    Returns the levels of the tallest, to be made knots, and the height of the tallest one left.
    """
    if not view.problem.utility.is_curved:
        return jnp.zeros(0), jnp.zeros(())
    ends, share = view.payoff(knots), np.arange(1, _AUDITS) / _AUDITS
    left, right, bumps = (part[:, None] for part in _parabolas(view, knots, ends[:-1], ends[1:]))
    levels = knots[:-1, None] + jnp.diff(knots)[:, None] * share
    roof = left + (right - left) * share + bumps * share * (1 - share)
    excess = (view.payoff(levels) - roof - 1e-9 * (1 + abs(roof))) * (abs(levels) < _AUDITED)
    heights, chosen = lax.top_k(jnp.maximum(excess.max(1), 0), _MOST_PEAKS + 1)
    peaks = levels[chosen, excess.argmax(1)[chosen]]
    return jnp.where(heights > 0, peaks, 0)[:-1], heights[-1]
