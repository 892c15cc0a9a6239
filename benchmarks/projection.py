"""The isotonic projection beside SciPy's `isotonic_regression`, on synthetic weighted rows."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import isotonic_regression

from benchmarks._harness import Row, best_times, duration
from dujax import isotonic_projection

SHORT, LONG = 10_000, 1_000_000
BATCH = (4096, 64)

Input = Callable[[np.random.Generator, int], np.ndarray]
INPUTS: dict[str, Input] = {
    "noisy": lambda rng, n: np.linspace(0, 3, n) + rng.normal(size=n),
    "reversed": lambda _, n: np.linspace(3, 0, n),
}


class Race(NamedTuple):
    """Seconds for all the rows, on each side, and the largest difference in the answers."""

    ours: float
    scipy: float
    difference: float


def _race(make: Input, count: int, n: int, batched: bool = False) -> Race:
    rng = np.random.default_rng(0)
    values = np.stack([make(rng, n) for _ in range(count)])
    weights = rng.uniform(0.5, 2, (count, n))
    rows = list(zip(values, weights, strict=True))
    project = jax.jit(jax.vmap(isotonic_projection) if batched else isotonic_projection)
    calls = jax.tree.map(jnp.asarray, [(values, weights)] if batched else rows)

    def ours() -> list[jax.Array]:
        return [project(*arguments) for arguments in calls]

    def scipy() -> list[np.ndarray]:
        return [isotonic_regression(row, weights=masses).x for row, masses in rows]

    difference = np.abs(np.reshape(ours(), values.shape) - scipy()).max()
    return Race(*best_times(ours, scipy), float(difference))


def _long_rows(name: str, make: Input) -> list[Row]:
    # The short side is many different rows: a processor learns the branches of one repeated row.
    short, long = _race(make, LONG // SHORT, SHORT), _race(make, 1, LONG)
    return [
        Row(
            work=f"Projection, {name}: time per entry at {LONG:,} against {SHORT:,}",
            ours=duration(long.ours / LONG),
            peer=f"{duration(short.ours / LONG)} at {SHORT:,}",
            ratio=max(long.ours / short.ours, short.ours / long.ours),
            target=2,
            at_least=False,
            difference=short.difference,
        ),
        Row(
            work=f"Projection, {name}: one row of {LONG:,}",
            ours=duration(long.ours),
            peer=f"SciPy: {duration(long.scipy)}",
            ratio=long.ours / long.scipy,
            target=2,
            at_least=False,
            difference=long.difference,
        ),
    ]


def run() -> list[Row]:
    with jax.enable_x64(True):
        rows = [row for name, make in INPUTS.items() for row in _long_rows(name, make)]
        batch = _race(INPUTS["noisy"], *BATCH, batched=True)
    many = Row(
        work=f"Projection, {BATCH[0]:,} rows of {BATCH[1]}",
        ours=duration(batch.ours),
        peer=f"SciPy in a loop: {duration(batch.scipy)}",
        ratio=batch.scipy / batch.ours,
        target=5,
        at_least=True,
        difference=batch.difference,
    )
    return [*rows, many]
