"""Figures of a backtest."""

import numpy as np

from ..capacity import Backtest
from ..capacity._text import number
from ._style import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, Axes, axes, legend

_LOOKS = {
    "robust": {"color": BLUE, "marker": "o", "linewidth": 2.2, "zorder": 3},
    "cantelli": {"color": ORANGE, "marker": "s", "linewidth": 1.3},
    "gaussian": {"color": GREEN, "marker": "^", "linewidth": 1.3},
    "lognormal": {"color": PURPLE, "marker": "v", "linewidth": 1.3},
    "empirical": {"color": RED, "marker": "D", "linewidth": 1.3},
}


def compliance(backtest: Backtest, *, ax: Axes | None = None) -> Axes:
    """Draws each rule's share of compliant days against its mean capacity, as its budget varies.

    An open marker is the rule planning for the contract's own budget.

    Args:
        backtest: The result of `dujax.capacity.backtest`.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    days = backtest.holdout_days
    ax = axes(ax, "mean capacity", f"compliant days, of {days}", "Capacity-compliance frontier")
    for rule, curve in backtest.frontier.items():
        look, own = _LOOKS[rule], backtest.rules[rule]
        ax.plot(curve.mean_capacity, curve.compliant_days / days, markersize=3, label=rule, **look)
        marker = look | {"markersize": 9, "markerfacecolor": "white", "zorder": 4}
        ax.plot(own.mean_capacity, own.compliant_days / days, markeredgewidth=1.6, **marker)
    best = backtest.ex_post
    ax.plot(best.mean_capacity, best.compliant_days / days, "k*", markersize=12, label="ex post")
    budget = number(float(backtest.contract.budget), 5)
    ax.plot([], [], "o", color=GREY, markerfacecolor="white", label=f"planned for {budget}")
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
    ax.set_yticks([tick for tick in ax.get_yticks() if ax.get_ylim()[0] <= tick <= 1 + 1e-9])
    ax.grid(alpha=0.25)
    legend(ax, "lower right")
    return ax


def credits(backtest: Backtest, *, ax: Axes | None = None) -> Axes:
    """Draws each rule's daily credits, sorted. The days above the budget's line are breaches.

    Args:
        backtest: The result of `dujax.capacity.backtest`.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    days = backtest.holdout_days
    ax = axes(ax, "holdout days, sorted by credit", "credit owed", "Daily credits")
    for rule, outcome in backtest.rules.items():
        label = f"{rule}: {days - outcome.compliant_days} over budget"
        ax.plot(np.arange(1, days + 1), np.sort(outcome.credits), ms=3, label=label, **_LOOKS[rule])
    budget = float(backtest.contract.budget)
    ax.axhline(budget, color=GREY, linestyle="--", linewidth=1, label=f"budget {number(budget, 5)}")
    ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.25)
    legend(ax, "upper left")
    return ax
