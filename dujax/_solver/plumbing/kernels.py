"""Run a loop of many tiny steps as one kernel on a CPU.

XLA's CPU runtime dispatches each operation of each step, which costs more than the work when the
arrays have a few dozen entries. It compiles the very smallest loops whole, by moving them into a
call with the attributes below. Setting them ourselves does that for larger loops. They change no
result, and a compiler that does not know them ignores them. The same goes for that of `while_loop`.
"""

import contextlib
import contextvars
import itertools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

Result = TypeVar("Result")

_MOST_WORK, _LARGEST = 16_000, 4000
"""XLA shares a larger operation out among threads or hands it to a library, and then fails."""

_IS_TESTED = jax.__version_info__ < (0, 13)
"""The attributes are not documented, so a newer JAX goes without them: slower, but safely."""

_is_inside = contextvars.ContextVar("is_inside", default=False)


@contextlib.contextmanager
def inside(work: int, size: int) -> Iterator[bool]:
    """Whether such operations make a new kernel. What is traced within it then makes no other."""
    fits = work <= _MOST_WORK and size <= _LARGEST and _IS_TESTED and not _is_inside.get()
    token = _is_inside.set(_is_inside.get() or fits)
    try:
        yield fits
    finally:
        _is_inside.reset(token)


def while_loop(
    goes_on: Callable[[Result], Any], step: Callable[[Result], Result], state: Result
) -> Result:
    """`lax.while_loop`, out of which XLA hoists nothing.

    Hoisting through nested loops takes a quarter of their compilation, and saves no time later.
    """
    leaves, structure = jax.tree.flatten(lax.while_loop(goes_on, step, state))
    return structure.unflatten(
        cast(list, set_xla_metadata(leaves, _xla_disable_loop_instr_hoisting="true"))
    )


def one_kernel(compute: Callable[[], Result], work: int, size: int) -> Result:
    """`compute()`, whose operations each take at most `work` flops and `size` entries.

    If those are small it must not sort, scatter, call LAPACK or a user's function, or be batched on
    a CPU, since a kernel can do none of these.
    """
    with inside(work, size) as fits:
        if not fits:
            return compute()
        traced, shapes = jax.make_jaxpr(compute, return_shape=True)()

    # XLA aborts on a kernel with a parameter that nothing reads. So one more result reads them
    # all, and barriers keep it from dropping that result or moving constants in.
    is_input = [isinstance(x, jax.core.Tracer) and x.size > 0 for x in traced.consts]

    @jax.jit
    def kernel(inputs: list) -> tuple[list, Any]:
        given = iter(inputs)
        values = [
            next(given) if flag else x if np.size(x) else np.zeros(x.shape, x.dtype)
            for x, flag in zip(traced.consts, is_input, strict=True)
        ]
        read = sum((x[(0,) * x.ndim].astype(float) for x in inputs), jnp.zeros(()))
        return jax.core.eval_jaxpr(traced.jaxpr, values), read

    def whole(inputs: list) -> list:
        results = kernel(lax.optimization_barrier(inputs))
        tagged = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(cast(tuple, tagged))[0]

    inputs = list(itertools.compress(traced.consts, is_input))
    results = lax.platform_dependent(inputs, cpu=whole, default=lambda x: kernel(x)[0])
    return jax.tree.structure(shapes).unflatten(results)
