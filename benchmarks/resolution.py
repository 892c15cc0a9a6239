"""How time and memory grow from the default `resolution` to ten times that, on two routes.

The memory is what XLA allocates for one solve. A process's peak would show only the compiler's.
"""

import time
from typing import Any, NamedTuple

import jax

import dujax
from benchmarks import _solves
from benchmarks._harness import Row, agreement, duration
from dujax import distortions, utilities
from dujax._solver.problem import CURVED_TOLERANCE, RESOLUTIONS

FACTOR = 10
SHIFT = 0.75
"""Wang's shift. It is an argument of the compiled function, so that nothing is folded away, and
the route without a duality gap cannot be chosen."""

PATIENCE = 3.0
"""A solve is repeated until it has taken this many seconds in all, so a slow one runs once."""


class _Case(NamedTuple):
    name: str
    utility: Any
    default: int


def run() -> list[Row]:
    cases = [
        _Case("Stop-loss under Wang", utilities.StopLoss(0.5), RESOLUTIONS["crossings"]),
        _Case("Exponential utility under Wang", utilities.Exponential(-0.5), RESOLUTIONS["slow"]),
    ]
    return [row for case in cases for row in _growth(case)]


def _growth(case: _Case) -> list[Row]:
    usual, fine = (_compile(case.utility, case.default * factor) for factor in (1, FACTOR))
    seconds, values = zip(_time(usual), _time(fine), strict=True)
    difference = agreement(values[0], values[1], CURVED_TOLERANCE)
    sizes = [_megabytes(solve) for solve in (usual, fine)]
    return [
        Row(
            work=f"{case.name}, {measure} at resolution {case.default * FACTOR:,}",
            ours=show(high),
            peer=f"at {case.default:,}: {show(low)}",
            ratio=high / low,
            target=FACTOR,
            at_least=False,
            difference=difference,
        )
        for measure, (low, high), show in (
            ("time", seconds, duration),
            ("memory", sizes, "{:.1f} MB".format),
        )
    ]


def _compile(utility: Any, resolution: int) -> Any:
    def solve(shift: Any) -> dujax.Solution:
        moments = dujax.Moments(0.0, 1.0)
        return dujax.worst_case(utility, distortions.Wang(shift), moments, resolution=resolution)

    return jax.jit(_solves.proven(solve)).lower(SHIFT).compile()


def _time(compiled: Any) -> tuple[float, float]:
    """The least seconds that a solve takes, and its value."""
    times, value = [], 0.0
    while sum(times) < PATIENCE:
        start = time.perf_counter()
        value = float(_solves.certified_values(compiled(SHIFT)))
        times.append(time.perf_counter() - start)
    return min(times), value


def _megabytes(compiled: Any) -> float:
    memory = compiled.memory_analysis()
    return (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6
