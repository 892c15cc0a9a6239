"""The first call of the ladder in a new process with no cache: tracing, compiling and solving.

Importing the modules is not counted.
"""

import time

import jax

import dujax
from benchmarks import _solves
from benchmarks._harness import Row, agreement, duration, in_fresh_process
from benchmarks._ladders import THREE

CAPACITY = 400.0
VALUE = 465.610
"""The worst case there, as SCIP finds it."""

REPEATS = 2


def run() -> list[Row]:
    rows = []
    for with_gradient, limit in ((False, 3), (True, 5)):
        seconds, value = min(in_fresh_process(_first_call, with_gradient) for _ in range(REPEATS))
        work = "First call of the ladder" + ", with its gradient" * with_gradient
        agreement(value, VALUE, 1e-3)
        rows.append(Row(work, duration(seconds), f"limit: {limit} s", seconds / limit, 1, False))
    return rows


def _first_call(with_gradient: bool) -> tuple[float, float]:
    _ = dujax.worst_case, dujax.Moments  # Public names are imported on first use.
    solve = _solves.proven(THREE.solve)
    call = jax.jit(jax.value_and_grad(solve, has_aux=True) if with_gradient else solve)
    start = time.perf_counter()
    output = jax.block_until_ready(call(CAPACITY))
    seconds = time.perf_counter() - start
    return seconds, float(_solves.certified_values(output[0] if with_gradient else output))
