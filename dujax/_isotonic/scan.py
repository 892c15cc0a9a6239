"""Pool adjacent violators in one pass, in O(n) time and memory.

The stack of blocks lives in the row itself: position i records the block that ends at i, with the
index of its first entry, so the block below it is the record just before that index. Each step
reads older records and then writes one whose content depends on those reads, which lets XLA update
in place and compile the whole pass into one native loop.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, Int

_MOST_ENTRIES = 2**31 - 1
"""Positions are 32-bit integers, whether or not x64 is on."""


class _Block(NamedTuple):
    """One block, or a row of them.

    A float32 running mean drifts by a percent over a million entries, so in float32 `lost` keeps
    what rounding took from the mean and the weight. In float64 it is None.
    """

    mean: Array
    weight: Array
    start: Array
    lost: tuple[Array, Array] | None


def _read(row: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(row, index, keepdims=False, allow_negative_indices=False)


def _write(row: Array, index: Array, entry: Array) -> Array:
    return lax.dynamic_update_index_in_dim(row, entry, index, 0, allow_negative_indices=False)


def _new_block(mean: Array, weight: Array, start: Array) -> _Block:
    zero = jnp.zeros_like(mean)
    return _Block(mean, weight, start, None if mean.dtype == jnp.float64 else (zero, zero))


def _merge(left: _Block, right: _Block) -> _Block:
    """Move the heavier block's mean towards the lighter's, which is stable for any weights."""
    left_is_heavy = left.weight >= right.weight
    heavy = jax.tree.map(lambda a, b: jnp.where(left_is_heavy, a, b), left, right)
    light = jax.tree.map(lambda a, b: jnp.where(left_is_heavy, b, a), left, right)
    share = light.weight / (left.weight + right.weight)
    shift, gain = share * light.mean - share * heavy.mean, light.weight
    if heavy.lost is None or light.lost is None:
        return _Block(heavy.mean + shift, left.weight + right.weight, left.start, None)
    shift += heavy.lost[0] + share * (light.lost[0] - heavy.lost[0])
    gain += heavy.lost[1] + light.lost[1]
    mean, weight = heavy.mean + shift, heavy.weight + gain
    lost = shift - (mean - heavy.mean), gain - (weight - heavy.weight)
    return _Block(mean, weight, left.start, lost)


def _pool(values: Array, weights: Array, n: int) -> _Block:
    """The record of every position, for rows of length n laid end to end.

    An entry without weight is given the lowest value, so it sinks into the block before it.
    """
    lowest = jnp.finfo(values.dtype).min

    def push(carry: tuple[Array, Array, _Block], _: None) -> tuple[tuple, None]:
        index, row_start, records = carry
        row_start = jnp.where(index - row_start == n, index, row_start)

        def violates(top: _Block) -> Array:
            return (top.start > row_start) & (_read(records.mean, top.start - 1) > top.mean)

        def absorb(top: _Block) -> _Block:
            return _merge(jax.tree.map(lambda row: _read(row, top.start - 1), records), top)

        weight = _read(weights, index)
        value = jnp.where(weight > 0, _read(values, index), lowest)
        top = lax.while_loop(violates, absorb, _new_block(value, weight, index))
        records = jax.tree.map(lambda row, entry: _write(row, index, entry), records, top)
        return (index + 1, row_start, records), None

    starts = jnp.zeros_like(values, jnp.int32)
    blank = _new_block(jnp.zeros_like(values), jnp.zeros_like(values), starts)
    (*_, records), _ = lax.scan(push, (starts[0], starts[0], blank), length=len(values))
    return records


def _spread(records: _Block, n: int) -> tuple[Array, Array]:
    """Walk back through the final blocks, writing each one's mean and label over its entries."""

    def fill(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        index, column, start, level, label, fitted, labels = carry
        weighted = _read(records.weight, index) > 0
        # Blocks without weight lead a row and join the block after them, or are the whole row.
        opens = ((index < start) & weighted) | (column == n - 1)
        start = jnp.where(opens, _read(records.start, index), start)
        level = jnp.where(opens, jnp.where(weighted, _read(fitted, index), 0), level)
        label = jnp.where(opens, column, label)
        fitted, labels = _write(fitted, index, level), _write(labels, index, label)
        column = jnp.where(column == 0, n - 1, column - 1)
        return (index - 1, column, start, _read(fitted, index), label, fitted, labels), None

    size, labels = len(records.mean), jnp.zeros_like(records.start)
    zero = labels[0]
    carry = zero + size - 1, zero + n - 1, zero, records.mean[0], zero, records.mean, labels
    (*_, fitted, labels), _ = lax.scan(fill, carry, length=size)
    return fitted, labels


@custom_vmap
def project_by_scan(
    values: Float[Array, "*rows n"], weights: Float[Array, "*rows n"]
) -> tuple[Float[Array, "*rows n"], Int[Array, "*rows n"]]:
    """The projection, and for each entry a label in [0, n) that only its own block shares."""
    if values.size > _MOST_ENTRIES:
        raise ValueError(
            f"The scan takes at most {_MOST_ENTRIES} entries over all rows, but got {values.size}. "
            "Project the rows in smaller batches."
        )
    if values.size == 0:
        return values, jnp.zeros_like(values, jnp.int32)
    n = values.shape[-1]
    fitted, labels = _spread(_pool(values.ravel(), weights.ravel(), n), n)
    return fitted.reshape(values.shape), labels.reshape(values.shape)


@project_by_scan.def_vmap
def _lay_rows_end_to_end(
    _size: int, _batched: list[bool], values: Array, weights: Array
) -> tuple[tuple[Array, Array], tuple[bool, bool]]:
    """One long scan, because rows in lockstep would all wait for the row that pools the most."""
    return project_by_scan(*jnp.broadcast_arrays(values, weights)), (True, True)
