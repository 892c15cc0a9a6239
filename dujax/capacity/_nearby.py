"""The loads near a trace: a Wasserstein ball of order 2 around it."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from jaxtyping import Bool, Float

from .._model.facts.wasserstein import MOST_POINTS, Wasserstein
from .._model.law import Law
from .._traces.errors import TraceError, count, quote
from ._arrays import floats
from ._contract import Contract
from ._levels import sample_levels
from ._robust import prepare_search
from ._series import Series
from ._sets import ceilings, padded, reference, upper_part
from ._tables import levels_table, robust_table
from ._warnings import warn

Radius = float | Literal["auto"]
Tables = tuple[Float[np.ndarray, "budgets samples"], Bool[np.ndarray, "budgets samples"]]

# Below this many days, their median distance says little about the next.
_FEW_DAYS = 7
# Searching this many more points, over all lanes, takes as long as one compilation.
_POINTS_PER_COMPILATION = 250_000


def checked_radius(radius: Any) -> Radius:
    """The `radius` argument of a public function."""
    if isinstance(radius, str) and radius == "auto":
        return "auto"
    if isinstance(radius, str | bool | None) or np.ndim(radius) or not 0 <= radius < np.inf:
        raise ValueError(f"The radius must be 'auto' or a number of 0 or more, not {radius!r}.")
    return float(radius)


def around_series(series: Series, radius: Radius, coverage: float) -> tuple[Wasserstein, list[str]]:
    """The ball around a whole series, and the notes on how its radius was chosen."""
    if radius != "auto":
        return _balls([_law(series.loads)], [radius])[0], []
    days = series.trace.days(series.name, coverage=coverage)
    complete = f"{quote(series.name)} has {count(len(days.labels), 'complete day')}"
    if len(days.labels) < 2:
        raise TraceError(
            f"{complete}, but --radius auto compares days: give a longer trace, or the radius as a "
            f"number. {' '.join(days.notes)}".strip()
        )
    if len(days.labels) < _FEW_DAYS:
        warn(f"{complete}: too few to show how much days differ, so the radius may be too small.")
    note = "The radius is the median distance of the complete days from the whole trace."
    distance = median_distance(days.loads, series.loads)
    return _balls([_law(series.loads)], [distance])[0], [note, *days.notes]


def median_distance(days: Float[np.ndarray, "days bins"], whole: np.ndarray) -> float:
    """How far a typical day's loads lie from the whole's."""
    centre = np.sort(whole[~np.isnan(whole)])
    return float(np.median([_distance(np.sort(day[~np.isnan(day)]), centre) for day in days]))


def _distance(part: np.ndarray, whole: np.ndarray) -> float:
    """`wasserstein_distance` for sorted samples, which a backtest needs thousands of times.

    The part has no more loads than the whole, so each of the whole's faces at most two of them.
    """
    first, offsets = np.divmod(np.arange(len(whole)) * len(part), len(whole))
    second = np.minimum(first + 1, len(part) - 1)
    shares = np.minimum((len(whole) - offsets) / len(part), 1)
    squares = shares * (whole - part[first]) ** 2 + (1 - shares) * (whole - part[second]) ** 2
    return np.sqrt(squares.mean())


def is_quick(contract: Contract) -> bool:
    """Whether a ball needs no search: the whole radius then goes to the only percentile."""
    return contract.reported.levels.size == 1


def prepare_nearby(
    contract: Contract, budgets: np.ndarray, samples: list[np.ndarray], radii: list[float]
) -> Callable[[], Tables]:
    """Starts compiling the searches of the balls around the samples, and returns what runs them.

    That gives the least capacity for each budget and ball, and whether it is proven the least.
    The last sample may be far longer than the others.
    """
    laws = [upper_part(contract, _law(loads)) for loads in samples]
    parts = [_balls(laws[part], radii[part]) for part in np.s_[:-1, -1:]]
    if is_quick(contract):
        return lambda: _without_search(contract, budgets, parts[0] + parts[1], samples)
    short, long = (len(reference(part[0]).levels) for part in parts)
    if (long - short) * len(budgets) * len(samples) < _POINTS_PER_COMPILATION:
        parts = [_balls(laws, radii)]
    for part in parts:
        prepare_search(contract, budgets, part[0])
    return lambda: _searched(contract, budgets, parts)


def _without_search(
    contract: Contract, budgets: np.ndarray, balls: list[Wasserstein], samples: list[np.ndarray]
) -> Tables:
    levels = [
        ceilings(contract, ball) if ball.radius else sample_levels(contract, loads)
        for ball, loads in zip(balls, samples, strict=True)
    ]
    table = levels_table(contract, budgets, floats(np.array(levels)))
    return table, np.full(table.shape, True)


def _searched(contract: Contract, budgets: np.ndarray, parts: list[list[Wasserstein]]) -> Tables:
    tables = [robust_table(contract, budgets, part, "nearby") for part in parts]
    return np.hstack([found.capacity for found, _ in tables]), np.hstack([ok for _, ok in tables])


def _balls(laws: list[Law], radii: list[float]) -> list[Wasserstein]:
    if (longest := max(len(law.levels) for law in laws)) > MOST_POINTS:
        raise ValueError(
            f"A ball can hold {MOST_POINTS:,} different loads, but the trace has {longest:,}: use "
            "wider bins (--bin), or a part of it (--where)."
        )
    return [floats(Wasserstein(*ball)) for ball in zip(padded(laws), radii, strict=True)]


def _law(loads: np.ndarray) -> Law:
    levels, counts = np.unique(loads[~np.isnan(loads)], return_counts=True)
    return Law(counts / counts.sum(), levels)
