"""PyTree helpers for the loops."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

_T = TypeVar("_T")


def select(condition: Bool[Array, ""], if_true: _T, if_false: _T) -> _T:
    """`jnp.where` on two PyTrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
