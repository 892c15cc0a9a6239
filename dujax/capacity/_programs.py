"""The planner's compiled programs, which a command may keep from one run to the next."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar, TypeVarTuple, cast

from .. import _jax
from .._jax import tracers

Arguments = TypeVarTuple("Arguments")
T = TypeVar("T")

EFFORT = 1
"""LLVM's level of optimisation. More would lengthen the first wait, and shorten no solve."""


class Runner(Protocol):
    """Another way to compile and run the programs."""

    def prepare(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None: ...

    def run(self, function: Callable[..., Any], args: tuple[Any, ...]) -> Any: ...


_runner: ContextVar[Runner | None] = ContextVar("runner", default=None)


def program(function: Callable[[*Arguments], T]) -> Callable[[*Arguments], T]:
    """`function`, compiled. It must depend on nothing but its arguments and dujax's source."""

    @functools.wraps(function)
    def call(*args: *Arguments) -> T:
        if is_staged(*args):
            return _jax.call(function, *args)
        if (runner := _runner.get()) is not None:
            return runner.run(function, args)
        return _jax.call_alone(function, *args, effort=EFFORT)

    return call


def prepare(compiled: Callable[[*Arguments], Any], *args: *Arguments) -> None:
    """Traces a `program` for arguments like these, and leaves it compiling in another thread."""
    if is_staged(*args):
        return
    function = cast(Any, compiled).__wrapped__
    if (runner := _runner.get()) is not None:
        runner.prepare(function, args)
        return
    with _jax.without_debugging():
        _jax.prepare_alone(function, *args, effort=EFFORT)


def is_staged(*args: Any) -> bool:
    """Whether a program's results would be traced. Inside `jit`, even those of constants are."""
    return tracers.is_traced(args) or tracers.is_staged()


@contextmanager
def run_by(runner: Runner | None) -> Iterator[None]:
    """Inside the block, the `runner` compiles and runs each program."""
    token = _runner.set(runner)
    try:
        yield
    finally:
        _runner.reset(token)
