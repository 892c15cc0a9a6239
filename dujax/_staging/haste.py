"""Tracing and lowering without two costs that take a third of their time, and serve no user."""

import contextlib
import gc
from collections.abc import Iterator

from jax.extend import source_info_util


@contextlib.contextmanager
def in_haste() -> Iterator[None]:
    """All operations share the caller's source location, and the garbage collector waits."""
    collects = gc.isenabled()
    gc.disable()
    try:
        with source_info_util.user_context(source_info_util.current().traceback):
            yield
    finally:
        if collects:
            gc.enable()
