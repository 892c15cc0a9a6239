"""Compiled programs as data, for another process to load.

It is only a speed-up, so whoever imports it must carry on if this JAX lacks one of its imports.
"""

import contextlib
import os
import re
import threading
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jaxlib.version
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from . import compiled, layouts

_CUSTOM_CALL = re.compile(r"custom_call @(\w+)")


class Serialized(NamedTuple):
    """A compiled program that can be pickled."""

    parts: tuple[Any, ...]
    needs_lapack: bool

    @classmethod
    def of(cls, program: Any) -> "Serialized":
        """The program must have been compiled with `cache_off`."""
        # The calls in an unused derivative are gone by now.
        needs_lapack = 'custom_call_target="lapack_' in (program.as_text() or "")
        return cls(serialize_executable.serialize(program), needs_lapack)

    def load(self) -> Any:
        if self.needs_lapack:
            # JAX links LAPACK only when it first lowers a call to it.
            jax.jit(jax.lax.linalg.lu).lower(np.eye(2))
        devices = jax.devices()[:1]
        return serialize_executable.deserialize_and_load(*self.parts, execution_devices=devices)


def is_portable(lowered: Any) -> bool:
    """An outside call, but for LAPACK's, may hold an address in this process or need setting up."""
    return all(name.startswith("lapack_") for name in _CUSTOM_CALL.findall(lowered.as_text()))


def compile_with(effort: int, lowered: Any) -> Any:
    """On a CPU, `effort` is LLVM's level of optimisation."""
    with contextlib.suppress(jax.errors.JaxRuntimeError):  # XLA may not know an option.
        return lowered.compile(compiled.quick_options(effort))
    return lowered.compile()


class _CacheOff:
    """Keeps JAX's cache off while any thread is inside, since its switch is the whole process's."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._was_on = False

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._was_on = jax.config.values["jax_enable_compilation_cache"]
                _turn_cache(on=False)
            self._inside += 1

    def __exit__(self, *_error: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                _turn_cache(on=self._was_on)


def _turn_cache(*, on: bool) -> None:
    jax.config.update("jax_enable_compilation_cache", on)
    reset_cache()


cache_off = _CacheOff()
"""A program that came out of JAX's cache is serialized without its machine code."""


def circumstances() -> tuple[Any, ...]:
    """The libraries, settings and device on which a compiled program depends."""
    versions = jax.__version__, jaxlib.version.__version__, eqx.__version__
    settings = sorted((k, v) for k, v in jax.config.values.items() if "cache" not in k)
    device = jax.devices()[0]
    kind = device.device_kind, device.client.platform_version
    return versions, settings, kind, os.environ.get("XLA_FLAGS"), layouts.chosen()
