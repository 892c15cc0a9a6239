"""A problem as the searches read it: arrays of a few padded sizes, and none of the user's code.

The problem is to maximise Σ weightᵢ · U(zᵢ) over nondecreasing levels z, with each constraint's
Σ massᵢ · f(i, zᵢ) in its range. Levels are measured from a centre in units of a scale, U is negated
for a best case, and all of U and the f are continuous piecewise polynomials. A jump is a piece
that is one grain wide.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .arrays import at, count_below
from .distances import OF_ORDER, Distance
from .staircase import Edges, Staircase
from .tuning import COARSE, FINE, Tuning

GRAIN = 2.0**-40
"""The width of a jump, relative to its level."""

MISS = 2e-11
"""How far a law may miss a constraint, relative to its terms: more than the width of a jump. A
limit that is derived from a constraint is widened by as much."""

REMOTE = 1e17
"""A level beyond this stands for mass that has escaped to infinity."""

HUGE = 1e15
"""A value beyond this, in units of what a two-point law gains, stands for infinity."""

SUMMIT_DEGREE = 4
"""Up to this degree a piece's summits are found outright. Beyond it the dual reads a lattice."""


def farthest(degree: int) -> float:
    """Where an open support ends. Its powers stay far inside the range of a float64."""
    return 10.0 ** min(40, 150 // degree)


def padded_size(size: int) -> int:
    """The next of 2, 4, 8, 12, 16, 24, 32, 48, …, so that like problems share their search."""
    step = max(4, 2 ** ((size - 1).bit_length() - 2)) if size > 2 else 2
    return -(-size // step) * step


class Route(NamedTuple):
    """The static choice of a search."""

    regions: int = 0
    """How many concave regions U has at most, if the search is over crossings, or else 0."""
    is_ordered: bool = False
    """Whether the order of the levels may bind, which can open a duality gap."""
    is_fine: bool = False
    """Whether the cells stand for a continuous law."""
    has_density: bool = True
    reflects: bool = False
    """Whether the search over crossings runs on -z, along which the payoff rises."""
    is_continuous: bool = False
    """Whether φ is curved, the order idle, and the cells differ by their density alone."""
    is_linear: bool = False
    """Whether every function is a polyline or steps, so that the best levels are knots or rays."""
    has_strip: bool = False
    """Whether many expectations are known."""

    @property
    def tuning(self) -> Tuning:
        return FINE if self.is_fine else COARSE


class Cells(NamedTuple):
    """Stretches of u on which φ's density and each reference are constant."""

    masses: Float[Array, " cells"]
    weights: Float[Array, " cells"]
    references: Float[Array, "distances cells"]

    @property
    def densities(self) -> Float[Array, " cells"]:
        return self.weights / jnp.where(self.masses > 0, self.masses, 1)


class Sums(NamedTuple):
    """Prefix sums over a curved φ's cells, which are in the order of their densities."""

    least: Float[Array, ""]
    """The least density. The others are measured from it, so that close ones keep their digits."""
    densities: Float[Array, " cells"]
    prefixes: Float[Array, "6 cells+1"]
    """Of the mass times the powers 0 to 2 of the density, and of the weight that φ itself gives the
    cell times the powers 0 and 1. The last row is 1 where they are counted back from the top."""
    totals: Float[Array, " 5"]
    bulges: Float[Array, " cells"]
    """How much more than half of its weight lies in the upper half of each cell."""
    outer_weights: Float[Array, " 2"]
    """Those of the outermost cells, which the prefixes leave out."""


class Intervals(NamedTuple):
    """Ranges of the mean and the deviation. The first constraints are then the powers of z."""

    box: Float[Array, "2 2"]
    """The least mean and deviation, then the greatest."""
    shape: Float[Array, "order+1 2"]
    """The range of each standardised moment, from power 0."""


class Accuracy(NamedTuple):
    tolerance: Float[Array, ""]
    max_steps: Float[Array, ""]
    baselines: Float[Array, " 2"]
    """The payoffs that stand for U = 0 and for U at the centre."""
    least_size: Float[Array, ""]
    """What a tolerance is multiplied by, at least."""


class Polynomials(NamedTuple):
    """Some of the pieces, along the last axes."""

    start: Array
    stop: Array
    coefficients: Float[Array, "degree+1 functions ..."]

    @property
    def origin(self) -> Array:
        return jnp.clip(0, self.start, self.stop)

    def values(self, levels: Array) -> Float[Array, "functions ..."]:
        return horner(self.coefficients, levels - self.origin)

    def jets(self, levels: Array) -> tuple[Array, Array, Array]:
        return jets(self.coefficients, levels - self.origin)


class Tables(eqx.Module):
    knots: Float[Array, " pieces+1"]
    """Sorted, from the lower limit to the upper one, which pads them."""
    coefficients: Float[Array, "degree+1 functions pieces"]
    """Of U and then each f, about the point of each piece that is nearest to 0."""
    ranges: Float[Array, "2 constraints"]
    """Those of the balls come last, and are at most 1."""
    guess: Float[Array, " constraints"]
    """Multipliers to start from."""
    cells: Cells
    atoms: Float[Array, "2 atoms"]
    """The levels and weights of φ's atoms, each of which lies between two cells."""
    quantiles: Float[Array, "3 quantiles"]
    """Each level, and the range of the quantile there."""
    radii: Float[Array, " balls"]
    intervals: Intervals | None
    tail_limits: Float[Array, "3 2"]
    """For each end: a, b and c, for which a tail of mass s reaches a ± min(b / s, c √(1/s - 1))."""
    grain: Float[Array, ""]
    """The least width of a jump: the rounding of the losses, as a level."""
    extent: Float[Array, ""]
    """The farthest level that the problem names."""
    accuracy: Accuracy
    pairs: tuple[int, ...] = eqx.field(static=True)
    """The first of the two constraints of each curved f."""
    ball_orders: tuple[int, ...] = eqx.field(static=True)
    route: Route = eqx.field(static=True)
    sums: Sums | None = None
    """If the search reads the cells by runs."""

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    @property
    def by_columns(self) -> bool:
        """Whether the dual is solved by column generation, rather than by cutting planes."""
        return self.route.is_linear or (self.route.has_strip and self.intervals is None)

    @property
    def distances(self) -> list[Distance]:
        """The constraint of each ball. They follow the tabulated constraints."""
        return [OF_ORDER[order](self.radii[ball]) for ball, order in enumerate(self.ball_orders)]

    @property
    def cancellation(self) -> Float[Array, " constraints"]:
        """The error of each sum, beyond that of its terms. A distance's cancels sums of size 1."""
        orders = np.array(self.ball_orders)
        return jnp.pad(4e-15 / self.radii**orders, (len(self.guess) - len(orders), 0))

    @property
    def has_like_cells(self) -> bool:
        """Whether each f is the same on all cells. If not, each cell takes a level of its own."""
        return not self.ball_orders

    @property
    def has_kinks(self) -> bool:
        """Whether some distance has a kink at its reference."""
        return any(OF_ORDER[order].has_kink for order in self.ball_orders)

    @property
    def pieces(self) -> Polynomials:
        return Polynomials(self.knots[:-1], self.knots[1:], self.coefficients)

    def pieces_at(self, index: Array) -> Polynomials:
        return Polynomials(*(at(part, index, part.ndim - 1) for part in self.pieces))

    def is_jump(self, low: Array, high: Array) -> Bool[Array, "..."]:
        """Whether no level may lie strictly between these two."""
        return high - low <= 3 * (GRAIN * (1 + abs(low)) + self.grain)

    def piece_of(self, levels: Array) -> Array:
        """At a knot, the piece to its right."""
        return count_below(self.knots[1:-1], levels)

    def evaluate(self, levels: Array) -> Float[Array, "functions ..."]:
        return self.pieces_at(self.piece_of(levels)).values(levels)

    def usages(self, levels: Array, references: Array) -> list[Array]:
        """Each distance's f."""
        return [
            distance.usage(levels - references[index])
            for index, distance in enumerate(self.distances)
        ]

    def kinks(self, references: Float[Array, "distances cells"]) -> Float[Array, "kinked cells"]:
        """Those references at which their distance has a kink."""
        return references[np.array([OF_ORDER[order].has_kink for order in self.ball_orders], bool)]

    def values(self, levels: Array, references: Array) -> Float[Array, "1+constraints levels"]:
        """U and the f of every constraint."""
        return jnp.vstack([self.evaluate(levels), *self.usages(levels, references)])

    def limits(self, edges: Edges) -> Float[Array, "2 steps"]:
        """The least and the greatest level that the support and the quantiles allow each step."""
        support = jnp.broadcast_to(self.knots[:: len(self.knots) - 1, None], (2, len(edges[0]) - 1))
        if not self.quantiles.size:
            return support
        past, (_, low, high) = edges.past(self.quantiles[0]), self.quantiles[:, :, None]
        floors = jnp.where(past[:, 1:] > 1, low, support[0]).max(0)
        return jnp.stack([floors, jnp.where(past[:, :-1] < -1, high, support[1]).min(0)])

    def size(self, weights: Array, payoffs: Array, prices: Array) -> Array:
        """What a tolerance is multiplied by: the lesser of ∫|U|dφ and ∫|U - U(centre)|dφ.

        It is at least a small share of the sums that make the bound, since they are rounded.
        """
        references = jnp.append(self.accuracy.baselines, 0)[:, None]
        sums = (weights * abs(payoffs - references)).sum(1)
        rounded = jnp.maximum(1e-6 * jnp.minimum(sums[2] + prices, 1), 1e-8 * sums.max())
        least = jnp.maximum(rounded, self.accuracy.least_size)
        return jnp.maximum(jnp.minimum(sums[0], sums[1]), least)


class Incumbent(NamedTuple):
    """A law that meets the constraints, with its multipliers. With no law, its value is -inf."""

    law: Staircase
    multipliers: Float[Array, " constraints"]
    value: Float[Array, ""]
    size: Float[Array, ""]
    is_stationary: Bool[Array, ""]

    @classmethod
    def none(cls, steps: int, multipliers: Array) -> "Incumbent":
        law = Staircase(jnp.asarray(np.eye(1, steps)[0]), jnp.zeros(steps))
        return cls(law, multipliers, jnp.full((), -jnp.inf), jnp.ones(()), jnp.zeros((), bool))


class Found(NamedTuple):
    """What a search returns."""

    best: Incumbent
    bound: Float[Array, ""]
    """No law has a higher value. It is below `-HUGE` if there is no law."""


def horner(coefficients: Array | list[Array], x: Array) -> Array:
    """The polynomial with these coefficients along the first axis, from the constant one."""
    value = coefficients[-1]
    for power in range(len(coefficients) - 2, -1, -1):
        value = value * x + coefficients[power]
    return value


def jets(coefficients: Array | list[Array], x: Array) -> tuple[Array, Array, Array]:
    """The same, with its first two derivatives."""
    slope, bend = coefficients[-1], None
    value = slope * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        bend = 2 * slope if bend is None else bend * x + 2 * slope
        value, slope = value * x + coefficient, slope * x + value
    assert bend is not None
    return value, slope, bend
