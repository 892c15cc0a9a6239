"""Users' functions as PyTrees, so that every number they depend on is visible to JAX."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .checks import is_traced


class _Closure(eqx.Module):
    """A function that closed over tracers, traced once in each precision with those as leaves."""

    versions: dict[str, Any]
    dtypes: tuple[Any, ...] = eqx.field(static=True)

    def __call__(self, x: Float[Array, ""]) -> Float[Array, ""]:
        arrays, static = eqx.partition(self.versions, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        leaves = [
            jnp.asarray(leaf, jax.dtypes.canonicalize_dtype(dtype))
            for leaf, dtype in zip(leaves, self.dtypes, strict=True)
        ]
        versions = eqx.combine(structure.unflatten(leaves), static)
        return versions[x.dtype.name](x + jnp.zeros((), x.dtype))


def as_pytree(name: str, fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn` itself, unless it closes over tracers: then an equal function with those as leaves."""
    if not callable(fn):
        raise ValueError(f"`{name}` must be a function of one number; got {fn!r}.")
    try:
        single = _traced(fn, "float32")
    except (jax.errors.JAXTypeError, TypeError) as error:
        raise ValueError(
            f"`{name}` must map one number to one number and be traceable by JAX: use `jax.numpy`, "
            f"and `jnp.where` in place of `if`. It raised: {str(error).splitlines()[0]}"
        ) from error
    own = {id(leaf) for leaf in jax.tree.leaves(fn)}
    tracers = [leaf for leaf in jax.tree.leaves(single) if is_traced(leaf)]
    if all(id(tracer) in own for tracer in tracers):
        return fn
    with jax.enable_x64(True):
        versions = {"float32": single, "float64": _traced(fn, "float64")}
    arrays = jax.tree.leaves(eqx.filter(versions, eqx.is_array))
    return _Closure(versions, tuple(array.dtype for array in arrays))


def _traced(fn: Callable[..., Any], dtype: str) -> Any:
    example = jax.ShapeDtypeStruct((), dtype)
    return eqx.filter_closure_convert(lambda x: jnp.reshape(fn(x), ()), example)


def elementwise(fn: Callable[..., Any], x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Apply a function of one number to every element of `x`, in the precision of `x`."""
    results = jax.vmap(lambda element: jnp.reshape(fn(element), ()))(x.ravel())
    return results.astype(x.dtype).reshape(x.shape)
