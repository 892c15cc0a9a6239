"""Solved positions of a crossing, and what two of them prove about the span between."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .multipliers import Multipliers

FLAT = 1e-13
"""A summit is climbed until its tangents promise less than this, which fixes the derivatives."""


class Probe(NamedTuple):
    position: Array
    value: Array
    bound: Array
    slope: Array
    """dV/ds, with s the mass below the cut; NaN at a corner of φ."""
    bend: Array
    """An estimate of d²V/ds², or NaN."""
    base: Array
    stretch: Array

    @property
    def multipliers(self) -> Multipliers:
        return Multipliers(self.base, self.stretch)

    def beats(self, other: "Probe") -> Array:
        lead = self.value - self.multipliers.doubt - (other.value - other.multipliers.doubt)
        return (lead > 0) | (other.value == -jnp.inf)


MASS = 2 * len(Probe._fields)
"""Where a packed span holds its mass: after its two points."""


class Span(NamedTuple):
    """An interval of positions, with the line from each end given by its values at both."""

    left: Probe
    right: Probe
    mass: Array
    left_line: tuple[Array, Array]
    right_line: tuple[Array, Array]

    def peak(self) -> tuple[Array, Array]:
        """Where, as a share of the mass, the lower of the lines is highest, and how high."""
        (a0, a1), (b0, b1) = self.left_line, self.right_line
        share = jnp.clip(jnp.nan_to_num((a0 - b0) / ((a0 - b0) - (a1 - b1)), nan=0.5), 0, 1)
        crossing = jnp.where(
            abs(a1 - a0) < abs(b1 - b0), a0 + share * (a1 - a0), b0 + share * (b1 - b0)
        )
        crossing = jnp.where((a0 - b0) * (a1 - b1) < 0, crossing, -jnp.inf)
        height = jnp.maximum(crossing, jnp.maximum(jnp.minimum(a0, b0), jnp.minimum(a1, b1)))
        return share, jnp.where(self.mass > 0, height, -jnp.inf)

    def summit(self) -> tuple[Array, Array]:
        """Where the tangents meet, and how far above both ends; 0 if V does not turn here."""
        left, right = self.left, self.right
        rise, fall = left.slope * self.mass, right.slope * self.mass
        share = jnp.clip((right.value - left.value - fall) / (rise - fall), 0, 1)
        promise = jnp.minimum(rise * share, -fall * (1 - share))
        return share, jnp.where((rise > 0) & (fall < 0), promise, 0)

    def worth(self) -> tuple[Array, Array]:
        """Its bound, and its higher end if it holds a summit that is still to be climbed."""
        top = jnp.maximum(self.left.value, self.right.value)
        return self.peak()[1], jnp.where(self.summit()[1] > FLAT, top, -jnp.inf)

    def next_share(self) -> Array:
        """At a summit, the median of each end's Newton step and the tangents' meeting point.

        That converges fast whether V is smooth there or has a kink (Lemaréchal and Mifflin, 1982).
        """
        left, right = self.left, self.right
        meeting, promise = self.summit()
        secant = left.slope / (left.slope - right.slope)
        forward = jnp.where(left.bend < 0, -left.slope / (left.bend * self.mass), secant)
        backward = jnp.where(right.bend < 0, 1 - right.slope / (right.bend * self.mass), secant)
        median = jnp.clip(meeting, jnp.minimum(forward, backward), jnp.maximum(forward, backward))
        median = jnp.where((median > 0) & (median < 1), median, meeting)
        return jnp.where(promise > FLAT, median, jnp.clip(self.peak()[0], 0.2, 0.8))


def packed(span: Span) -> Float[Array, " fields"]:
    return jnp.concatenate(
        [
            jnp.stack(span.left),
            jnp.stack(span.right),
            jnp.stack([span.mass, *span.left_line, *span.right_line]),
        ]
    )


def unpacked(fields: Float[Array, " fields"]) -> Span:
    mass, a0, a1, b0, b1 = fields[MASS:]
    return Span(
        Probe(*fields[: MASS // 2]), Probe(*fields[MASS // 2 : MASS]), mass, (a0, a1), (b0, b1)
    )
