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


def _lowest_means(values: list[Array], weights: list[Array]) -> list[Array]:
    """The least mean that starts at each entry, or -inf at an entry without weight."""
    weighted = [weight > 0 for weight in weights]
    values = [jnp.where(keep, value, 0) for keep, value in zip(weighted, values, strict=True)]
    lowest = [
        jnp.where(keep, reduce(lax.min, _running_means(values[i:], weights[i:])), -jnp.inf)
        for i, keep in enumerate(weighted)
    ]
    # Without the barrier XLA recomputes every mean for each later use.
    return list(lax.optimization_barrier(_stack(lowest)))


def _latest_weighted(earlier: Array, mean: Array) -> Array:
    return jnp.where(mean > -jnp.inf, mean, earlier)


def project_by_minmax(
    values: Float[Array, " n"], weights: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Int[Array, " n"]]:
    """The projection, and for each entry a label in [0, n) that only its own block shares."""
    entries, masses = list(values), list(weights)
    lowest = _lowest_means(entries, masses)
    first = reduce(_latest_weighted, reversed(lowest), jnp.zeros_like(lowest[0]))
    fitted = _stack(list(accumulate(lowest[1:], lax.max, initial=first)))

    # The greatest mean that ends at an entry is the least that starts there in the mirrored row.
    mirrored = _lowest_means([-entry for entry in reversed(entries)], masses[::-1])
    highest = [-mean for mean in accumulate(reversed(mirrored), _latest_weighted)]
    starts = [
        (high <= low).astype(jnp.int32) for high, low in zip(highest, lowest[1:], strict=False)
    ]
    return fitted, _stack(list(accumulate(starts, lax.add, initial=jnp.int32(0))))
