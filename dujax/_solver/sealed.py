"""Run the search as one opaque float64 operation.

A proof is only as good as its arithmetic, so the search works in float64 whatever the caller's
precision. `jax.enable_x64` alone cannot do that inside a transformed function, because batching
and lowering happen after the context has closed. A primitive can reopen it at each stage. It also
hides the search from automatic differentiation, and decides how a batch is laid out.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

Output = TypeVar("Output")
Flat = Callable[..., list[Array]]

_sealed = Primitive("dujax_search")
_sealed.multiple_results = True


def sealed(fn: Callable[..., Output], *args: Any, dtype: Any, lanes: int) -> Output:
    """Call `fn(*args)` in float64, and round its floating-point results to `dtype`.

    The results have no derivative. Under `vmap` on a CPU, `lanes` problems are solved at a time:
    they then fit in the cache, and each loop waits only for the slowest of them.
    """
    arrays, static = eqx.partition(args, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    result_structure = []

    @jax.jit
    def flat(*leaves: Array) -> list[Array]:
        wide = [_cast(leaf, jnp.float64) for leaf in leaves]
        results, tree = jax.tree.flatten(fn(*eqx.combine(structure.unflatten(wide), static)))
        result_structure.append(tree)
        return [_cast(result, dtype, jnp.int32) for result in results]

    results = _sealed.bind(*map(jnp.asarray, leaves), fn=flat, lanes=lanes)
    return result_structure[0].unflatten(results)


def _cast(x: Array, real: Any, integer: Any = None) -> Array:
    if jnp.issubdtype(x.dtype, jnp.floating):
        return x.astype(real)
    return x.astype(integer) if integer and jnp.issubdtype(x.dtype, jnp.integer) else x


def _in_chunks(fn: Flat, axes: Sequence[int | None], lanes: int, *args: Array) -> list[Array]:
    """`vmap(fn, axes)(*args)` for axes of 0 or None, at most `lanes` rows at a time."""
    rows = [arg for arg, axis in zip(args, axes, strict=True) if axis == 0]
    size = len(rows[0])

    def one(*row: Array) -> list[Array]:
        rest = iter(row)
        return fn(*(next(rest) if axis == 0 else a for a, axis in zip(args, axes, strict=True)))

    if size <= lanes or jax.default_backend() != "cpu":
        return jax.vmap(one)(*rows)
    if lanes == 1:
        return lax.map(lambda row: one(*row), rows)
    # Equal chunks, padded with the last row, compile once.
    chunks = -(-size // lanes)
    width = -(-size // chunks)
    index = jnp.minimum(jnp.arange(chunks * width), size - 1).reshape(chunks, width)
    results = lax.map(lambda chunk: jax.vmap(one)(*chunk), [row[index] for row in rows])
    return [result.reshape(chunks * width, *result.shape[2:])[:size] for result in results]


def _batch(
    args: Sequence[Array], dims: Sequence[int | None], *, fn: Flat, lanes: int
) -> tuple[Sequence[Array], list[int]]:
    args = [a if d is None else jnp.moveaxis(a, d, 0) for a, d in zip(args, dims, strict=True)]
    axes = [None if dim is None else 0 for dim in dims]
    size = next(len(arg) for arg, axis in zip(args, axes, strict=True) if axis == 0)
    batched = jax.jit(functools.partial(_in_chunks, fn, axes, lanes))
    results = _sealed.bind(*args, fn=batched, lanes=max(1, lanes // max(1, size)))
    return results, [0] * len(results)


def _shapes(*args: Any, fn: Flat, lanes: int) -> list[jax.core.ShapedArray]:
    with jax.enable_x64(True):
        results = jax.eval_shape(fn, *(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in args))
    return [jax.core.ShapedArray(result.shape, result.dtype) for result in results]


def _run(*args: Array, fn: Flat, lanes: int) -> list[Array]:
    with jax.enable_x64(True):
        return fn(*args)


def _lower(context: Any, *args: Any, fn: Flat, lanes: int) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(fn, multiple_results=True)(context, *args)


_sealed.def_impl(_run)
_sealed.def_abstract_eval(_shapes)
mlir.register_lowering(_sealed, _lower)
batching.primitive_batchers[_sealed] = _batch
