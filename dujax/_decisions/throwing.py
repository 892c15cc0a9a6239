"""Tracing a function so that nothing of dujax inside it raises at run time."""

import contextlib
from collections.abc import Iterator

import jax

from .._solver.api import never_throw

# This is part of jit's cache key. Otherwise a jitted function would keep, on both sides of the
# context, the behaviour of whichever side traced it first.
_may_throw = jax.make_user_context(True)


@contextlib.contextmanager
def failures_as_results() -> Iterator[None]:
    """Solves and searches that are traced inside behave as if `throw=False`."""
    with _may_throw(False), never_throw():
        yield


def may_throw() -> bool:
    return _may_throw.value
