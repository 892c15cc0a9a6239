"""Compiled programs kept on disk, so that a repeated command neither traces nor lowers them.

JAX's own cache is keyed on a lowered program, and importing, tracing and lowering the solver take
most of a run. Here the key is all that they depend on: the arguments' shapes, the source, the
libraries, JAX's settings and the machine. A file that is damaged or not trusted is made again.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from .._jax import in_haste, serialized, started
from ..capacity._programs import EFFORT
from .cache import is_private
from .source import Source

_MOST_FILES = 64
_CHECKSUM_BYTES = 32


class _Program(NamedTuple):
    compiled: Callable[[list[Any]], list[Any]]
    outputs: Any
    """The structure of the tree whose leaves it returns."""


class Executables:
    """Runs the planner's programs from a folder, and adds those that it lacks."""

    def __init__(self, folder: Path, source: Source) -> None:
        self._folder = folder
        self._source = source
        self._environment = _environment()
        self._programs: dict[Any, Callable[[], _Program]] = {}

    @classmethod
    def beside_jax_cache(cls, source: Source) -> "Executables | None":
        """A store inside JAX's own cache, if that is a private folder and is turned on.

        The `source` must have been read before any of the planner was imported.
        """
        settings = jax.config.values
        cache = settings["jax_compilation_cache_dir"]
        if not cache or "://" in cache or not settings["jax_enable_compilation_cache"]:
            return None
        try:
            (folder := Path(cache, "dujax-programs")).mkdir(0o700, parents=True, exist_ok=True)
            return cls(folder, source) if is_private(folder.stat()) else None
        except OSError:
            return None

    def prepare(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        """Loads the program, or else traces it and leaves it compiling."""
        self._find(function, *_flattened(args))

    def run(self, function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        """`function(*args)`, once its program is ready."""
        leaves, tree = _flattened(args)
        wait = self._find(function, leaves, tree)
        compiled, outputs = wait()
        return outputs.unflatten(compiled(leaves))

    def _find(
        self, function: Callable[..., Any], leaves: list[Any], tree: Any
    ) -> Callable[[], _Program]:
        """A function that waits for the program."""
        types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        if (key := (function, tree, types)) not in self._programs:
            described = pickle.dumps((function.__module__, function.__qualname__, _skeleton(tree)))
            context = repr((types, self._source.digest, self._environment)).encode()
            path = self._folder / hashlib.sha256(described + context).hexdigest()
            if (loaded := _load(path)) is not None:
                self._programs[key] = lambda: loaded
            else:
                lowered, outputs = _lower(function, tree, leaves)
                self._programs[key] = started(_compile, path, self._source, lowered, outputs)
        return self._programs[key]


def _flattened(args: tuple[Any, ...]) -> tuple[list[Any], Any]:
    leaves, tree = jax.tree.flatten(args)
    return [np.asarray(leaf) for leaf in leaves], tree


def _load(path: Path) -> _Program | None:
    try:
        with path.open("rb") as file:
            is_trusted = is_private(os.fstat(file.fileno()))
            checksum, data = file.read(_CHECKSUM_BYTES), file.read()
        if not is_trusted or hashlib.sha256(data).digest() != checksum:
            return None
        outputs, stored = pickle.loads(data)
        compiled = stored.load()
    except Exception:  # Whatever is wrong with it, compiling again is the cure.
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return _Program(compiled, jax.tree.structure(outputs))


def _lower(function: Callable[..., Any], tree: Any, leaves: list[Any]) -> tuple[Any, Any]:
    """The program from leaves to leaves, and the structure of the tree that it returns."""
    outputs = []

    def flat(leaves: list[Any]) -> list[Any]:
        results, structure = jax.tree.flatten(function(*tree.unflatten(leaves)))
        outputs.append(structure)
        return results

    with in_haste():
        lowered = jax.jit(flat).lower(leaves)
    return lowered, outputs[0]


def _compile(path: Path, source: Source, lowered: Any, outputs: Any) -> _Program:
    # Tracing imports the solver, so only now is it known which source the program came from.
    if not (serialized.is_portable(lowered) and source.is_current()):
        return _Program(serialized.compile_with(EFFORT, lowered), outputs)
    with serialized.cache_off:
        compiled = serialized.compile_with(EFFORT, lowered)
    with contextlib.suppress(Exception):  # Not every device can, and the disk may be full.
        _save(path, pickle.dumps((_skeleton(outputs), serialized.Serialized.of(compiled))))
    return _Program(compiled, outputs)


def _skeleton(tree: Any) -> Any:
    """A tree of zeros. It can be pickled, whereas the structure of an Equinox module cannot."""
    return tree.unflatten([0] * tree.num_leaves)


def _save(path: Path, data: bytes) -> None:
    """Writes atomically, and deletes the files that were used least lately."""
    with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as draft:
        draft.write(hashlib.sha256(data).digest() + data)
    os.replace(draft.name, path)
    files = sorted(path.parent.iterdir(), key=lambda file: file.stat().st_mtime)
    for file in files[:-_MOST_FILES]:
        file.unlink()


def _environment() -> str:
    return repr((sys.version, _processor(), serialized.circumstances()))


def _processor() -> str:
    """What tells apart the machines that share a cache: the instruction sets, or else the name."""
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return f"{platform.node()} {platform.machine()}"
