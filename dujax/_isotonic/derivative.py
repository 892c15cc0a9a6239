"""The derivative of the projection.

While the blocks stay the same, each output is its block's weighted mean y, so
dy = sum over the block of (w dv + (v - y) dw) / W, with W the block's weight. The blocks are
recorded by the forward pass: equal outputs would not tell a tie from a pool. Both rules are built
from differentiable operations and the projection itself, so they hold at every order.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .minmax import LONGEST_ROW

Row = Float[Array, " n"]
Labels = Int[Array, " n"]
Method = Callable[[Row, Row], tuple[Row, Labels]]


def _block_sums(row: Row, labels: Labels) -> Row:
    """For each entry, the sum of `row` over its block."""
    if len(row) <= LONGEST_ROW:
        terms = (jnp.where(labels == label, x, 0) for label, x in zip(labels, row, strict=True))
        return reduce(operator.add, terms)
    sums = jnp.zeros_like(row).at[labels].add(row, mode="promise_in_bounds")
    return sums.at[labels].get(mode="promise_in_bounds")


def _linearise(
    values: Row, weights: Row, fitted: Row, labels: Labels
) -> tuple[Row, Row, Callable[[Row], Row]]:
    """The shares w / W, the residuals v - y, and division by W. Ignored entries get zeros."""
    counted: Bool[Array, " n"] = (weights > 0) & ~jnp.isnan(fitted)
    weights = jnp.where(counted, weights, 0)
    # W is split into a constant and a factor of 1, as the derivative of 1 / W would square 1e-300.
    scale = _block_sums(lax.stop_gradient(weights), labels)
    empty = scale == 0
    scale = jnp.where(empty, 1, scale)
    unit = jnp.where(empty, 1, _block_sums(weights / scale, labels))

    def per_weight(row: Row) -> Row:
        return jnp.where(counted, row, 0) / scale / unit

    return per_weight(weights), jnp.where(counted, values - fitted, 0), per_weight


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def project_with_jvp(method: Method, values: Row, weights: Row) -> tuple[Row, Labels]:
    return method(values, weights)


@project_with_jvp.defjvp
def _push_forward(
    method: Method, primals: tuple[Row, Row], tangents: tuple[Row, Row]
) -> tuple[tuple[Row, Labels], tuple[Row, Array]]:
    fitted, labels = project_with_jvp(method, *primals)
    shares, residuals, per_weight = _linearise(*primals, fitted, labels)
    d_values, d_weights = tangents
    terms = shares * jnp.where(shares > 0, d_values, 0) + residuals * per_weight(d_weights)
    no_tangent = jnp.zeros(labels.shape, jax.dtypes.float0)
    return (fitted, labels), (_block_sums(terms, labels), no_tangent)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def project_with_vjp(method: Method, values: Row, weights: Row) -> Row:
    return method(values, weights)[0]


def _record(method: Method, values: Row, weights: Row) -> tuple[Row, tuple[Row, Row, Row, Labels]]:
    fitted, labels = project_with_jvp(method, values, weights)
    return fitted, (values, weights, fitted, labels)


def _pull_back(_: Method, saved: tuple[Row, Row, Row, Labels], cotangent: Row) -> tuple[Row, Row]:
    shares, residuals, per_weight = _linearise(*saved)
    pooled = _block_sums(cotangent, saved[-1])
    return jnp.where(shares > 0, shares * pooled, 0), per_weight(residuals * pooled)


project_with_vjp.defvjp(_record, _pull_back)
