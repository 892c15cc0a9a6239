"""The projection at low depth: project short chunks side by side, then merge them in pairs.

Two projected neighbours L and R merge by pooling one block across their border. Its level t solves
sum w (L - t)+ = sum w (t - R)+, and the result is min(L, t) beside max(R, t). Bisection on that
balance finds the block, so a row takes O(log^2 n) steps, each a reduction over the whole row. No
sum runs over entries outside a candidate block, so tiny weights are not lost beside large ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .minmax import project_by_minmax

_CHUNK = 8
"""The length of the chunks, which the loop-free formula projects."""


class _Runs(NamedTuple):
    """Stretches of the row, each projected on its own."""

    fitted: Array
    weights: Array
    labels: Array


def _shares(weights: Array, mask: Array) -> Array:
    """The masked weights as fractions of their sum, so that products with them cannot underflow."""
    kept = jnp.where(mask, weights, 0)
    total = kept.sum()
    return kept / jnp.where(total > 0, total, 1)


def _pooled(pair: _Runs) -> Bool[Array, "2 size"]:
    """Which entries of two neighbouring runs join the block across their border."""
    fitted, size = pair.fitted, pair.fitted.shape[1]
    side = jnp.array([[1], [-1]], fitted.dtype)

    def joins(level: Array, own_side: Array) -> Array:
        gap = fitted - level
        return own_side[0] * jnp.sum(_shares(pair.weights, side * gap > 0) * gap) < 0

    def extend(step: Array, counts: Array) -> Array:
        trial = jnp.minimum(counts + (size >> step), size)
        levels = jnp.stack([fitted[0, size - trial[0]], fitted[1, trial[1] - 1]])
        return jnp.where(jax.vmap(joins)(levels, side), trial, counts)

    steps = jnp.arange(size.bit_length(), dtype=jnp.int32)
    none = jnp.zeros_like(pair.labels[:, 0])
    counts, _ = lax.scan(lambda counts, step: (extend(step, counts), None), none, steps)
    position = jnp.arange(size, dtype=jnp.int32)
    return jnp.stack([position >= size - counts[0], position < counts[1]])


def _merge(pair: _Runs) -> _Runs:
    left, right = pair.fitted
    pooled = _pooled(pair)
    level = jnp.sum(_shares(pair.weights, pooled) * pair.fitted)
    level = jnp.minimum(jnp.maximum(level, right[0]), left[-1])
    outside = jnp.stack([jnp.minimum(left, level), jnp.maximum(right, level)])
    fitted = jnp.where(pooled, level, outside)
    labels = jnp.where(pooled, pair.labels[0, -1], pair.labels)
    return _Runs(fitted.ravel(), pair.weights.ravel(), labels.ravel())


def _in_pairs(runs: _Runs, top: Array) -> _Runs:
    """Pair the runs. An odd one gets a partner at the top value, which never pools."""
    count, size = runs.fitted.shape
    padding = ((0, count % 2), (0, 0))
    padded = (
        jnp.pad(x, padding, constant_values=c) for x, c in zip(runs, (top, 1, 0), strict=True)
    )
    return _Runs(*(x.reshape(-1, 2, size) for x in padded))


def project_in_parallel(
    values: Float[Array, " n"], weights: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Int[Array, " n"]]:
    """The projection, and for each entry a label in [0, n) that only its own block shares."""
    chunks = -(-len(values) // _CHUNK)
    size, weighted = chunks * _CHUNK, weights > 0
    top = jnp.where(weighted, values, 0).max()
    rank = jnp.maximum(jnp.cumsum(weighted, dtype=jnp.int32) - 1, 0)

    def pack(row: Array, filler: Array | int) -> Array:
        """Move the weighted entries to the front, and cut the row into chunks."""
        packed = jnp.full(size, filler, row.dtype)
        return packed.at[jnp.where(weighted, rank, size)].set(row, mode="drop").reshape(chunks, -1)

    masses = pack(weights, 1)
    fitted, labels = jax.vmap(project_by_minmax)(pack(values, top), masses)
    runs = _Runs(fitted, masses, labels + jnp.arange(0, size, _CHUNK, dtype=jnp.int32)[:, None])
    while len(runs.fitted) > 1:
        runs = jax.vmap(_merge)(_in_pairs(runs, top))
    return runs.fitted[0, rank], runs.labels[0, rank]
