"""The planning rules: the capacity that each reserves for the busiest hour, given past loads."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from . import _levels
from ._arrays import floats
from ._contract import Contract
from ._forecast.outlook import Outlook
from ._nearby import Radius, Tables, is_quick, median_distance, prepare_nearby
from ._progress import progress
from ._series import Estimator
from ._tables import levels_table, robust_table

Table = Float[np.ndarray, "budgets pasts"]


@dataclass(frozen=True)
class Settings:
    """What every series of a backtest shares."""

    contract: Contract
    budgets: Float[np.ndarray, " budgets"]
    were_budgets_given: bool
    window: int
    estimator: Estimator
    radius: Radius
    target: float
    whole_units: bool
    outlook: Outlook
    headroom: float
    headroom_percentile: float

    def __post_init__(self) -> None:
        if not isinstance(self.window, int | np.integer) or self.window < 1:
            raise ValueError(
                f"The window must be a whole number of days, 1 or more, not {self.window!r}."
            )
        for option, days in self.outlook.needs().items():
            if self.window < days:
                raise ValueError(
                    f"{option} needs {days} days behind each plan, but the window has "
                    f"{self.window}: use --window {days} or more."
                )
        _check_share("target", self.target)
        _check_share("headroom's percentile", self.headroom_percentile)
        if not 1 <= self.headroom < np.inf:
            raise ValueError(
                f"The headroom is a factor of 1 or more, such as 1.3 for 30% to spare, not "
                f"{self.headroom:g}."
            )

    @property
    def own(self) -> int:
        """The place of the contract's budget among the `budgets`."""
        return int(np.searchsorted(self.budgets, np.asarray(self.contract.budget)))


class Past(NamedTuple):
    """The loads behind one plan."""

    loads: Float[np.ndarray, " bins"]
    days: Float[np.ndarray, "days bins"]
    """Those of its complete days."""


def apply_rules(
    pasts: list[Past], step: float | None, settings: Settings
) -> tuple[dict[str, Table], Bool[np.ndarray, " pasts"]]:
    """Each rule's capacities, and for which pasts they are all certified.

    The last past may be far longer than the others. A rule that is too slow for every budget has
    only the row of the contract's.
    """
    contract, budgets = settings.contract, settings.budgets
    samples = [past.loads for past in pasts]
    moments = [floats(settings.estimator(loads, step)) for loads in progress(samples, "moments")]
    # The nearby rule takes longest to compile, and does so while the robust rule is worked out.
    nearby = _prepare_nearby(pasts, settings)
    robust, certified = robust_table(contract, budgets, moments, "robust")
    plain = [(float(np.nanmean(loads)), float(np.nanstd(loads))) for loads in samples]
    levels = {
        "cantelli": [_levels.cantelli_levels(contract, known) for known in moments],
        "gaussian": [_levels.gaussian_levels(contract, *pair) for pair in plain],
        "lognormal": [_levels.lognormal_levels(contract, *pair) for pair in plain],
        "empirical": [_levels.sample_levels(contract, loads) for loads in samples],
    }
    tables = {"robust": np.asarray(robust.capacity)}
    for rule, expected in levels.items():
        tables[rule] = levels_table(contract, budgets, floats(np.array(expected)))
    tables["nearby"], is_proven = nearby()
    tables["peak"] = _peak(pasts, settings)
    tables["headroom"] = _headroom(pasts, settings)
    return tables, np.asarray(certified.all(axis=0) & is_proven.all(axis=0))


def _prepare_nearby(pasts: list[Past], settings: Settings) -> Callable[[], Tables]:
    """What finds the capacities for the loads near each past, and which are certified."""
    budgets, radius = settings.budgets, settings.radius
    if not (settings.were_budgets_given or is_quick(settings.contract)):
        budgets = budgets[[settings.own]]
    radii = [
        median_distance(past.days, past.loads) if radius == "auto" else radius
        for past in progress(pasts, "distances")
    ]
    return prepare_nearby(settings.contract, budgets, [past.loads for past in pasts], radii)


def _peak(pasts: list[Past], settings: Settings) -> Table:
    """The most that any day of each past needed."""
    levels = np.vstack([_levels.sample_levels(settings.contract, past.days) for past in pasts])
    # Windows share most of their days, unless their loads are restated.
    distinct, places = np.unique(floats(levels), axis=0, return_inverse=True)
    needed = levels_table(settings.contract, settings.budgets, distinct)
    ends = np.cumsum([len(past.days) for past in pasts])
    days = np.split(places.ravel(), ends[:-1])
    return np.column_stack([needed[:, some].max(axis=1) for some in days])


def _headroom(pasts: list[Past], settings: Settings) -> Table:
    """A multiple of one percentile, whatever the contract and its budget."""
    shares = [settings.headroom_percentile]
    loads = np.concatenate([_levels.percentiles(past.loads, shares) for past in pasts])
    capacities = floats(settings.headroom * np.maximum(loads, 0)) / settings.contract.load_per_unit
    return np.tile(capacities, (len(settings.budgets), 1))


def _check_share(name: str, share: float) -> None:
    if not 0 <= share <= 1:
        hint = f" Did you mean {share / 100:g}?" if 1 < share <= 100 else ""
        raise ValueError(f"The {name} is a share from 0 to 1, not {share:g}.{hint}")
