"""Run a loop of many tiny steps as one kernel on a CPU.

XLA's CPU runtime dispatches each operation of each step, which costs more than the work when the
arrays have a few dozen entries. It compiles the very smallest loops whole, by moving them into a
call with the attributes below. Setting them ourselves does that for a somewhat larger loop. They
change no result, and a compiler that does not know them ignores them.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

State = TypeVar("State")

_WIDEST = 256
"""Wider steps gain little, and XLA fails on a kernel that it has also decided to share out."""


def while_loop(
    proceed: Callable[[State], Array], step: Callable[[State], State], state: State, width: int
) -> State:
    """`lax.while_loop` for steps that compute arrays of at most `width` entries.

    A step must replace all of the state. It must not sort, scatter, call LAPACK or a user's
    function, or be batched, since such a kernel can do none of these.
    """

    def plain(state: State) -> State:
        return lax.while_loop(proceed, step, state)

    def whole(state: State) -> State:
        state = jax.jit(plain)(state)
        return cast(State, set_xla_metadata(state, xla_cpu_small_call="true", inlineable="false"))

    # Where the default device is not a CPU, `sealed` batches the search with `vmap`.
    if width > _WIDEST or jax.default_backend() != "cpu":
        return plain(state)
    return lax.platform_dependent(state, cpu=whole, default=plain)
