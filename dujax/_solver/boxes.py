"""Intervals on the mean and the deviation, as a set of moments that the search can split.

In a fixed frame the moments are polynomials in the two, so over a box they lie in the convex hull
of their Bernstein coefficients. The hull closes on the true set quadratically.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.checks import Numbers
from .lattice import blossoms
from .standard import Standard

Box = Float[Array, "2 2"]
"""The lowest and the highest place."""


def frame(view: Standard, place: Float[Array, " 2"]) -> tuple[Array, Array]:
    """The mean and deviation at `place`, as levels of `view`."""
    there = view.moved(place)
    return view.level(there.mean), there.std / view.std


def hull(view: Standard, box: Box) -> tuple[Float[Array, "points order"], Float[Array, "points 2"]]:
    """Moments whose mixtures include all those of the box, and the place that each stands for."""
    problem = view.problem
    order, given = problem.order, {0: 1.0} | problem.targets
    shapes = [given]
    if order > 2 and 3 not in given:  # Any skewness that the kurtosis allows.
        most = jnp.sqrt(jnp.maximum(given[4] - 1, 0))
        shapes = [given | {3: -most}, given | {3: most}]
    if not problem.has_intervals:
        moments = [[shape[k] for k in range(1, order + 1)] for shape in shapes]
        return jnp.array(moments, float), jnp.ones((len(shapes), 2))

    ends = zip(frame(view, box[0]), frame(view, box[1]), strict=True)
    means, stds = (blossoms(low, high, order) for low, high in ends)

    def moment(shape: dict[int, Numbers], k: int) -> Array:
        terms = (
            math.comb(k, i) * shape[i] * jnp.outer(means[:, k - i], stds[:, i])
            for i in range(k + 1)
        )
        return jnp.ravel(sum(terms))

    moments = [
        jnp.column_stack([moment(shape, k) for k in range(1, order + 1)]) for shape in shapes
    ]
    shares = np.array(list(np.ndindex(order + 1, order + 1)) * len(shapes)) / order
    return jnp.vstack(moments), box[0] * (1 - shares) + box[1] * shares


def widest_side(view: Standard, box: Box, places: Array, shares: Array) -> Array:
    """The side of the box along which a mixture of `places` is most spread out."""
    centre = shares @ places
    extent = jnp.stack(frame(view, jnp.ones(2))) - jnp.stack(frame(view, jnp.zeros(2)))
    return jnp.argmax((centre - box[0]) * (box[1] - centre) * extent**2)


def halve(box: Box, side: Array, upper: Array) -> Box:
    return box.at[1 - upper.astype(int), side].set(box[:, side].mean())
