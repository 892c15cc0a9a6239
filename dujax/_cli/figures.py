"""The figures of `--plot`. Matplotlib is imported only if one is asked for."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..capacity import Backtest, Frontier, Plan

_MOST_ROWS = 12
_PANEL_INCHES = (5.4, 4.2)


def check_file(path: str, inputs: Sequence[str | None]) -> None:
    """Fails now, and not after the solve, if the figure could not be saved."""
    from ..plot._files import checked_format

    checked_format(path)
    if Path(path).resolve() in [Path(name).resolve() for name in inputs if name is not None]:
        raise ValueError(f"--plot would overwrite the input {path}: give another name")


def check_rows(rows: int) -> None:
    """Refuses a fleet that one figure cannot show."""
    if rows > _MOST_ROWS:
        raise ValueError(
            f"--plot draws at most {_MOST_ROWS} series, but the trace has {rows:,}: choose some "
            "with --load, or draw them with `dujax.plot`"
        )


def save_plans(plans: Mapping[str, Plan], frontiers: Mapping[str, Frontier], path: str) -> None:
    """One row for each series: its ladder, its migration map and its frontier."""
    from .. import plot

    figure, rows = _grid(list(plans), columns=3)
    for name, axes in rows.items():
        plot.ladder(plans[name], ax=axes[0])
        plot.migration(frontiers[name], ax=axes[1])
        plot.frontier(frontiers[name], ax=axes[2])
    plot.save(figure, path)


def save_backtests(backtests: Mapping[str, Backtest], path: str) -> None:
    """One row for each series: its frontier and its sorted credits."""
    from .. import plot

    figure, rows = _grid(list(backtests), columns=2)
    for name, axes in rows.items():
        plot.compliance(backtests[name], ax=axes[0])
        plot.credits(backtests[name], ax=axes[1])
    plot.save(figure, path)


def _grid(names: Sequence[str], columns: int) -> tuple[Any, dict[str, Any]]:
    """A figure that needs no screen, and a titled row of axes for each name."""
    from ..plot._style import Figure, literal

    width, height = _PANEL_INCHES
    figure = Figure(figsize=(width * columns, height * len(names)), layout="constrained")
    rows = {}
    for name, row in zip(names, figure.subfigures(len(names), squeeze=False).flat, strict=True):
        if name:
            row.suptitle(fontweight="bold", **literal(name, "t"))
        rows[name] = row.subplots(1, columns)
    return figure, rows
