"""What a backtest returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from . import _records, _text
from ._contract import Contract


@dataclass(frozen=True, eq=False)
class Outcome:
    """How one rule fared. In a frontier, every array has a first axis of planning budgets.

    Attributes:
        capacities: The capacity of each holdout day.
        credits: The credit that each day then owed.
        compliant: Whether that credit was within the contract's budget.
        whole_trace_capacity: The rule's capacity if it plans from the whole trace at once.
    """

    capacities: Float[np.ndarray, "*budgets days"]
    credits: Float[np.ndarray, "*budgets days"]
    compliant: Bool[np.ndarray, "*budgets days"]
    whole_trace_capacity: Float[np.ndarray, "*budgets"]

    @property
    def mean_capacity(self) -> Any:
        """The mean of `capacities` over the days."""
        return self.capacities.mean(axis=-1)

    @property
    def compliant_days(self) -> Any:
        """The number of days that were `compliant`."""
        return self.compliant.sum(axis=-1)

    @property
    def mean_credit(self) -> Any:
        """The mean of `credits` over the days."""
        return self.credits.mean(axis=-1)


@dataclass(frozen=True, eq=False)
class Backtest:
    """How the planning rules fared on a trace. `print` gives the report of `dujax backtest`.

    An outcome has `mean_capacity`, `compliant_days`, `mean_credit` and `whole_trace_capacity`,
    and day by day its `capacities`, its `credits` and whether it was `compliant`.

    Attributes:
        rules: The outcomes of "robust", "cantelli", "gaussian", "lognormal" and "empirical" when
            they plan for the contract's budget.
        ex_post: The outcome of the least capacity that each day turned out to need.
        planning_budgets: The budgets of the `frontier`, in rising order.
        frontier: Each rule's outcome with a first axis of `planning_budgets`. Compliance is still
            judged against the contract's budget.
        days: The labels of the holdout days.
        window: The number of days behind each plan.
        certified: Whether a day's robust capacities are proven to be the least. Where they are
            not, they were planned against a proven upper bound on the worst case.
        contract: The contract.
        scale: What `normalize` multiplied the loads by.
        description: What was read.
        notes: What was dropped, filled or assumed.
    """

    rules: Mapping[str, Outcome]
    ex_post: Outcome
    planning_budgets: Float[np.ndarray, " budgets"]
    frontier: Mapping[str, Outcome]
    days: tuple[str, ...]
    window: int
    certified: Bool[np.ndarray, " days"]
    contract: Contract
    scale: float
    description: str
    notes: tuple[str, ...]

    @property
    def holdout_days(self) -> int:
        """The number of days that were planned and judged."""
        return len(self.days)

    def to_dict(self) -> dict[str, Any]:
        """The results in plain Python numbers and text, as `dujax backtest --json` prints them."""
        return _records.backtest_record(self)

    def __str__(self) -> str:
        return _text.backtest_report(self.to_dict())
