"""Run the search as one opaque float64 operation.

A proof is only as good as its arithmetic, so the search works in float64 whatever the caller's
precision. `jax.enable_x64` alone cannot do that inside a transformed function, because batching
and lowering happen after the context has closed. A primitive can reopen it at each stage. It also
hides the search from automatic differentiation, and decides how a batch is laid out.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir
from jaxtyping import Array

Output = TypeVar("Output")
Flat = Callable[..., Sequence[Array]]

_sealed = Primitive("dujax_search")
_sealed.multiple_results = True


class _Program(NamedTuple):
    """A function of arrays that has been traced, once, with float64 allowed."""

    run: Flat
    inputs: tuple[Any, ...]
    outputs: tuple[Any, ...]


def sealed(fn: Callable[..., Output], *args: Any, dtype: Any, lanes: int) -> Output:
    """Call `fn(*args)` in float64, and round its floating-point results to `dtype`.

    The results have no derivative. Under `vmap` on a CPU, `lanes` problems are solved at a time:
    they then fit in the cache, and each loop waits only for the slowest of them.
    """
    arrays, static = eqx.partition(args, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    result_structure = []

    def search(*leaves: Array) -> list[Array]:
        wide = [_cast(leaf, jnp.float64) for leaf in leaves]
        results, tree = jax.tree.flatten(fn(*eqx.combine(structure.unflatten(wide), static)))
        result_structure.append(tree)
        return [_cast(result, dtype, jnp.int32) for result in results]

    results = _bind(search, [jnp.asarray(leaf) for leaf in leaves], lanes)
    return result_structure[0].unflatten(results)


def _bind(fn: Flat, args: Sequence[Array], lanes: int) -> Sequence[Array]:
    with jax.enable_x64(True):
        jaxpr = jax.make_jaxpr(jax.jit(fn))(*(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in args))
    call = jaxpr_as_fun(jaxpr)

    def run(*args: Array) -> Sequence[Array]:
        with jax.enable_x64(True):
            return call(*args)

    program = _Program(run, tuple(jaxpr.in_avals), tuple(jaxpr.out_avals))
    return _sealed.bind(*args, program=program, lanes=lanes)


def _cast(x: Array, real: Any, integer: Any = None) -> Array:
    if jnp.issubdtype(x.dtype, jnp.floating):
        return x.astype(real)
    return x.astype(integer) if integer and jnp.issubdtype(x.dtype, jnp.integer) else x


def _in_chunks(fn: Flat, axes: Sequence[int | None], lanes: int, *args: Array) -> Sequence[Array]:
    """`vmap(fn, axes)(*args)` for axes of 0 or None, at most `lanes` rows at a time."""
    rows = [arg for arg, axis in zip(args, axes, strict=True) if axis == 0]
    size = len(rows[0])

    def one(*row: Array) -> Sequence[Array]:
        rest = iter(row)
        return fn(*(next(rest) if axis == 0 else a for a, axis in zip(args, axes, strict=True)))

    on_cpu = jax.default_backend() == "cpu"
    if on_cpu and lanes == 1:
        return lax.map(lambda row: one(*row), rows)
    if size <= lanes or not on_cpu:
        return jax.vmap(one)(*rows)
    # Equal chunks, padded with the last row, compile once.
    chunks = -(-size // lanes)
    width = -(-size // chunks)
    index = jnp.minimum(jnp.arange(chunks * width), size - 1).reshape(chunks, width)
    results = lax.map(lambda chunk: jax.vmap(one)(*chunk), [row[index] for row in rows])
    return [result.reshape(chunks * width, *result.shape[2:])[:size] for result in results]


def _batch(
    args: Sequence[Array], dims: Sequence[int | None], *, program: _Program, lanes: int
) -> tuple[Sequence[Array], list[int]]:
    args = [a if d is None else jnp.moveaxis(a, d, 0) for a, d in zip(args, dims, strict=True)]
    axes = [None if dim is None else 0 for dim in dims]
    size = next(len(arg) for arg, axis in zip(args, axes, strict=True) if axis == 0)
    batched = functools.partial(_in_chunks, program.run, axes, lanes)
    results = _bind(batched, args, max(1, lanes // max(1, size)))
    return results, [0] * len(results)


def _lower(context: Any, *args: Any, program: _Program, lanes: int) -> Any:
    with jax.enable_x64(True):
        lower = mlir.lower_fun(program.run, multiple_results=True)
        return lower(context.replace(avals_in=program.inputs), *args)


_sealed.def_impl(lambda *args, program, lanes: program.run(*args))
_sealed.def_abstract_eval(lambda *args, program, lanes: program.outputs)
mlir.register_lowering(_sealed, _lower)
batching.primitive_batchers[_sealed] = _batch
