"""Raising at run time, and tracing a function so that nothing of dujax inside it does."""

import contextlib
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

# This is part of jit's cache key. Otherwise a jitted function would keep, on both sides of the
# context, the behaviour of whichever side traced it first.
_may_throw = jax.make_user_context(True)


def never_throw() -> contextlib.AbstractContextManager[None]:
    """Solves and searches that are called or traced inside behave as if `throw=False`."""
    return _may_throw(False)


def may_throw() -> bool:
    return _may_throw.value


@eqx.filter_jit
def checked(faults: Bool[Array, " faults"], messages: list[str]) -> Bool[Array, " faults"]:
    """`faults`, which raise the message of the first that is set when they are read."""
    found = _in_any_lane(faults)
    # Equinox cannot pass on an array that varies inside `shard_map`, so it is given a constant.
    return faults | eqx.branched_error_if(jnp.array(False), found.any(), found.argmax(), messages)


@jax.custom_batching.custom_vmap
def _in_any_lane(flags: Array) -> Array:
    """Unlike Equinox's own reduction, this takes a batch of no lanes."""
    return flags


@_in_any_lane.def_vmap
def _over_lanes(_size: int, _batched: Sequence[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_lane(flags.any(0)), False
