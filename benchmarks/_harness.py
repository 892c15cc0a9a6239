"""What every benchmark shares: a row of the table, and a way to time a call."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import jax


@dataclass(frozen=True)
class Row:
    """One measured ratio beside its target."""

    work: str
    ours: str
    peer: str
    ratio: float
    target: float
    at_least: bool
    """True if the ratio is a speed-up that must reach the target; False if it must stay below."""
    difference: float | None = None
    """The largest difference between our answers and the peer's."""

    @property
    def met(self) -> bool:
        return self.ratio >= self.target if self.at_least else self.ratio <= self.target


def best_time(call: Callable[[], object], repeats: int = 7) -> float:
    """The least time in seconds of `repeats` calls, after one call that compiles."""
    jax.block_until_ready(call())
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return min(times)


def duration(seconds: float) -> str:
    """A time with three significant figures and a fitting unit."""
    units = [(1.0, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns")]
    size, name = next((unit for unit in units if seconds >= unit[0]), units[-1])
    return f"{seconds / size:.3g} {name}"
