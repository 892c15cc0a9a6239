"""Keep the most recently used programs compiled, and let JAX free the others."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import equinox as eqx
import jax

from . import layouts
from .haste import in_haste
from .versions import HAS_OLDER_EMITTERS

Output = TypeVar("Output")

MOST_COMPILED = 64
"""Four stages for each of sixteen kinds of problem. A stage takes up to several hundred memory
mappings, and Linux ends a process that has 65,530. `equinox.filter_jit` would keep all for ever."""

_compilers = ThreadPoolExecutor(3, "dujax-compile")


class _Program:
    """One function of arrays. It is traced once, however it is compiled."""

    def __init__(self, fn: Callable[[list], Any]) -> None:
        self.anywhere = jax.jit(fn)
        self._alone: dict[Any, tuple[Any, Callable[[], Any]]] = {}

    def alone(self, arrays: list, effort: int) -> tuple[Any, Callable[[], Any]]:
        """The types of the results, and a function that waits for the code."""
        key = (
            effort,
            jax.default_device.value,
            jax.dtypes.canonicalize_dtype(float),
            *(getattr(array, "dtype", None) for array in arrays),
        )
        if key not in self._alone:
            types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arrays)
            with in_haste():
                lowered = self.anywhere.lower(types)
            self._alone[key] = lowered.out_info, started(lowered.compile, quick_options(effort))
        return self._alone[key]


def started(work: Callable[..., Output], *args: Any) -> Callable[[], Output]:
    """Compile in another thread, and return a function that waits for the result.

    `work` must not trace: the caller's settings of JAX do not reach that thread.
    """
    try:
        return _compilers.submit(work, *args).result
    except RuntimeError:  # A pool takes no work once the main thread has ended.
        result = work(*args)
        return lambda: result


def quick_options(effort: int) -> dict[str, Any]:
    """XLA's options for a program whose wait for the compiler outweighs its run."""
    if jax.default_backend() != "cpu":
        return {}
    # The older emitters take half as long, for as long as XLA has them.
    older = {"xla_cpu_use_fusion_emitters": False} if HAS_OLDER_EMITTERS else {}
    # These passes rerun until nested loops stop changing, and gain the run nothing.
    idle = "while-loop-invariant-code-motion,simplify-while-loops,while-loop-constant-sinking"
    return {"xla_backend_optimization_level": effort, "xla_disable_hlo_passes": idle, **older}


@contextlib.contextmanager
def without_debugging() -> Iterator[None]:
    """For code that must be compiled, and that uses infinities and NaN on purpose."""
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        yield


def call(fn: Callable[..., Output], *args: Any) -> Output:
    """`fn(*args)`, compiled. Leaves that are not arrays are static."""
    program, arrays = _find(fn, args)
    return program.anywhere(arrays)


@without_debugging()
def call_alone(fn: Callable[..., Output], *args: Any, effort: int = 0) -> Output:
    """`call` outside any transformation, where the wait for the compiler outweighs the run.

    `effort` is LLVM's level of optimisation, from 0 to 3.
    """
    program, arrays = _find(fn, args)
    if any(getattr(array, "committed", False) for array in arrays):
        return program.anywhere(arrays)  # It runs where the caller has put the data.
    return program.alone(arrays, effort)[1]()(arrays)


def prepare_alone(fn: Callable[..., Output], *args: Any, effort: int = 0) -> Output:
    """Start compiling for `call_alone`, and return the results' types, which `args` may be too."""
    program, arrays = _find(fn, args)
    return program.alone(arrays, effort)[0]


def strongly_typed(array: Any) -> Any:
    """A weak type would have the next program traced a second time."""
    if not (isinstance(array, jax.Array) and jax.typeof(array).weak_type):
        return array
    with jax.enable_x64(True):  # A float64 keeps its digits in either mode.
        return jax.lax.convert_element_type(array, array.dtype)


def _is_array(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _find(fn: Callable[..., Any], args: tuple) -> tuple[_Program, list]:
    leaves, structure = jax.tree.flatten(args)
    arrays = [leaf if _is_array(leaf) else None for leaf in leaves]
    others = tuple(
        None if array is leaf else leaf for array, leaf in zip(arrays, leaves, strict=True)
    )
    shapes = tuple(getattr(array, "shape", None) for array in arrays)
    return _program(fn, structure, others, shapes, layouts.chosen()), arrays


@functools.lru_cache(maxsize=MOST_COMPILED)
def _program(fn: Callable[..., Any], structure: Any, others: tuple, *_key: Any) -> _Program:
    @in_haste()
    def stage(arrays: list) -> Any:
        results = fn(*structure.unflatten(eqx.combine(arrays, list(others))))
        return jax.tree.map(strongly_typed, results)

    return _Program(stage)
