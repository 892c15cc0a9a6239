"""The projection of a tiny row without a loop.

With m(i, j) the weighted mean of entries i to j, the projection at k is the maximum over i <= k of
the minimum over j >= i of m(i, j). A block starts at k exactly when no mean that ends at k - 1
exceeds a mean that starts at k. The O(n^2) formula is written out in scalars, which under `vmap`
XLA fuses into a few vectorised kernels.
"""

from functools import reduce
from itertools import accumulate

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

LONGEST_ROW = 12
"""Beyond this the formula takes much longer to compile than the scan."""

_FUSED_OPERANDS = 6
"""XLA on CPU does not fuse a concatenation of more than eight operands."""


def _stack(entries: list[Array]) -> Array:
    groups = range(0, len(entries), _FUSED_OPERANDS)
    return jnp.concatenate([jnp.stack(entries[i : i + _FUSED_OPERANDS]) for i in groups])


def _running_means(values: list[Array], weights: list[Array]) -> list[Array]:
    """The mean of each prefix. Stepping from the heavier side is stable for any weights."""
    means, total = [values[0]], weights[0]
    for value, weight in zip(values[1:], weights[1:], strict=True):
        pooled = lax.add(total, weight)
        step = lax.mul(lax.div(lax.min(total, weight), pooled), lax.sub(value, means[-1]))
        means.append(
            lax.select(lax.ge(total, weight), lax.add(means[-1], step), lax.sub(value, step))
        )
        total = pooled
    return means


def project_by_minmax(
    values: Float[Array, " n"], weights: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Int[Array, " n"]]:
    """The projection, and for each entry a label in [0, n) that only its own block shares."""
    n = len(values)
    masses = list(weights)
    weighted = [mass > 0 for mass in masses]
    entries = [jnp.where(keep, value, 0) for keep, value in zip(weighted, values, strict=True)]
    means = [_running_means(entries[i:], masses[i:]) for i in range(n)]

    def unless_weightless(i: int, mean: Array) -> Array:
        return jnp.where(weighted[i], mean, -jnp.inf)

    lowest = _stack([unless_weightless(i, reduce(lax.min, means[i])) for i in range(n)])
    # Without the barrier XLA recomputes every mean for each entry of the running maximum.
    lowest = list(lax.optimization_barrier(lowest))
    first = reduce(lambda later, x: jnp.where(x > -jnp.inf, x, later), lowest[::-1], entries[0])
    fitted = _stack(list(accumulate(lowest[1:], lax.max, initial=first)))

    starts = [jnp.zeros_like(first, jnp.int32)]
    for k in range(1, n):
        highest = reduce(lax.max, (unless_weightless(i, means[i][k - 1 - i]) for i in range(k)))
        starts.append(((highest > -jnp.inf) & (highest <= lowest[k])).astype(jnp.int32))
    return fitted, _stack(list(accumulate(lax.optimization_barrier(_stack(starts)), lax.add)))
