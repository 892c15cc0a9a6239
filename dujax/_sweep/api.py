"""`sweep`: plans the chunks, resumes those on disk and runs the rest."""

import hashlib
import json
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from tqdm import tqdm

from .devices import Runner, Team
from .fingerprint import fingerprint
from .lane import Column, Lane, trace_lane
from .parameters import Parameters, read_parameters
from .result import SweepResult

if TYPE_CHECKING:
    from .store import Store

_Arrays = dict[str, np.ndarray]


def sweep(
    function: Callable[..., Any],
    grid: Mapping[str, Any] | None = None,
    *,
    points: Any = None,
    chunk_size: int = 16384,
    batch_size: int | None = None,
    directory: str | os.PathLike[str] | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> SweepResult:
    """Calls `function(**parameters)` at every point of a grid or a list, with one compilation.

    A bad point never stops the rest: solves inside the function behave as with `throw=False`, and
    the point is flagged. Under `jax.distributed`, every process makes the same call and gets the
    whole result.

    Args:
        function: A JAX function of the parameters, by name. It may return a number, an array, a
            `Solution` or any PyTree of them. Each becomes an output named by its path, such as
            "worst.value". A `Solution` gives its scalar fields only, and a `Minimum` leaves out its
            history; return any other part beside it to keep that too.
        grid: The values of each parameter, of which every combination is taken. A value is a
            number, an array, or a PyTree such as a utility; those of one parameter share a shape.
        points: In place of `grid`, the points themselves: equally long columns by name, a list of
            mappings, or a pandas or Polars frame.
        chunk_size: The most points between updates of the progress bar, and in one Parquet file.
        batch_size: The most points that a device works on at once, which bounds the working
            memory. The default suits a CPU's cache; on other devices it is their share of a chunk.
        directory: A folder in which to save each chunk as Parquet. The same call resumes from it.
        devices: The devices to share the points among. The default is `jax.devices()`.
        progress: Whether to show a progress bar on standard error. By default there is one in a
            terminal or a notebook.

    Returns:
        A `SweepResult`.

    Raises:
        ValueError: If the parameters or outputs are not as described, the results would not fit in
            this machine's memory, or `directory` holds anything but this same sweep.
    """
    for name, size in (("chunk_size", chunk_size), ("batch_size", batch_size)):
        if size is not None and not (isinstance(size, int | np.integer) and size >= 1):
            raise ValueError(f"`{name}` must be a positive integer, but is {size!r}.")
    devices = jax.devices() if devices is None else list(devices)
    if not devices:
        raise ValueError("`devices` must hold at least one device.")
    team = Team(devices)
    parameters = read_parameters(grid, points)
    lane = trace_lane(function, parameters.first)
    arrays = _allocate(parameters.size, lane.columns)
    chunks = _chunks(parameters.size, int(chunk_size))
    store = _open_store(directory, team, lane, parameters, len(chunks[0]))
    todo = chunks if directory is None else _resume(store, team, chunks, arrays)
    resumed = parameters.size - sum(map(len, todo.values()))
    if not todo:
        return SweepResult(parameters, lane.columns, arrays, 0.0, resumed)

    runner = Runner(lane, parameters, len(chunks[0]), batch_size, devices)
    hidden = True if not team.leads else None if progress is None else not progress
    start = time.perf_counter()
    with tqdm(
        desc="sweep", total=parameters.size, initial=resumed, unit=" points", disable=hidden
    ) as bar:
        for index, chunk in _run(runner, todo):
            _place(arrays, todo[index], chunk)
            if store is not None:
                store.write(index, todo[index], chunk)
            bar.update(len(todo[index]))
    return SweepResult(parameters, lane.columns, arrays, time.perf_counter() - start, resumed)


def _allocate(size: int, columns: dict[str, Column]) -> _Arrays:
    needed = size * sum(math.prod(c.shape) * c.dtype.itemsize for c in columns.values())
    if needed > _physical_memory():
        raise ValueError(
            f"The results of {size:,} points need {needed / 1e9:,.0f} GB, more than this machine's "
            "memory. Return fewer numbers, or split the sweep. For a list, use `points`."
        )
    return {name: np.zeros((size, *c.shape), c.dtype) for name, c in columns.items()}


def _physical_memory() -> float:
    if not hasattr(os, "sysconf"):
        return math.inf
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _chunks(size: int, most: int) -> dict[int, range]:
    """Runs of rows that are nearly equal, so that the last needs little padding."""
    length = math.ceil(size / math.ceil(size / most))
    starts = range(0, size, length)
    return {index: range(start, min(start + length, size)) for index, start in enumerate(starts)}


def _open_store(
    directory: str | os.PathLike[str] | None,
    team: Team,
    lane: Lane,
    parameters: Parameters,
    chunk_size: int,
) -> "Store | None":
    """Checks that every process runs one sweep, and opens its folder on the first."""
    if directory is None and team.alone:
        return None
    identity = fingerprint(lane, parameters, chunk_size)
    if not team.agrees(hashlib.sha256(json.dumps([identity, directory is None]).encode()).digest()):
        raise ValueError("Every process must call `sweep` with the same function and arguments.")
    store = None
    try:
        if directory is not None and team.leads:
            from .store import Store

            store = Store(directory, identity, parameters, lane.columns)
    finally:
        # The other processes must hear of a refusal too, or they would wait for ever.
        opened = team.from_leader(np.array(store is not None))
    if directory is not None and not opened:
        raise ValueError("Process 0 could not use `directory`. Its error gives the cause.")
    return store


def _resume(
    store: "Store | None", team: Team, chunks: dict[int, range], arrays: _Arrays
) -> dict[int, range]:
    """Fills in the chunks that are on disk, and returns the others."""
    saved = np.zeros(len(chunks), bool)
    for index, rows in chunks.items():
        if store is not None and (chunk := store.read(index, rows)) is not None:
            _place(arrays, rows, chunk)
            saved[index] = True
    saved = team.from_leader(saved)
    for rows in (rows for index, rows in chunks.items() if saved[index] and not team.alone):
        views = {name: array[rows.start : rows.stop] for name, array in arrays.items()}
        _place(arrays, rows, team.from_leader(views))
    return {index: rows for index, rows in chunks.items() if not saved[index]}


def _run(runner: Runner, chunks: dict[int, range]) -> Iterator[tuple[int, _Arrays]]:
    """Each chunk's results. The next is launched first, so that devices work while one is saved."""
    launches = (runner.launch(rows) for rows in chunks.values())
    launched = next(launches)
    for index, rows in chunks.items():
        chunk = runner.collect(rows, launched)
        launched = next(launches, launched)
        yield index, chunk


def _place(arrays: _Arrays, rows: range, chunk: _Arrays) -> None:
    for name, values in chunk.items():
        arrays[name][rows.start : rows.stop] = values
