"""A table with a column for each hour or minute has its series in rows, not in columns."""

import math
import re
from dataclasses import replace

import numpy as np
import polars as pl

from .cells import TOTAL, counting_number, look
from .errors import quote
from .lookup import survey
from .numbers import is_blank
from .options import Options
from .table import ROW, Table
from .time_column import has_no_clock, names_time
from .times import numbered_days

_HOUR = re.compile(
    r"(?:h|he|hr|hour(?:[ _]?ending)?)?[ _.]*(?P<hour>\d\d?)(?:[:h.]?(?P<minute>[0-5]\d)(?::00)?)?"
    r" ?(?:h|(?P<half>[ap])m)?(?: ?[-–] ?\d.*)?",
    re.IGNORECASE,
)
_MINUTES = 1440
_SLOTS = (48, 96, 144, 288, 1440)
"""So many numbered columns are the equal parts of a day."""


def unpivot_hours(table: Table, options: Options, notes: list[str]) -> Table:
    """Give each cell a row, if the columns are a day's hours and the rows days, or the reverse."""
    slots = _slots(table.names)
    hours = slots or _hours(table.names)
    times = hours or {i: name for i, name in enumerate(table.names) if look(name) == "date"}
    if options.load is not None or len(times) < 2 or options.time in ("none", "None"):
        return table
    sample, looks = survey(table)
    others = [i for i in range(len(table.names)) if i not in times]
    dates = [sample[str(i)] for i in others if looks[i] == "date"]
    if not hours and (dates or not others) or dates and not any(map(has_no_clock, dates)):
        return table
    table.check_size(len(times) * (len(others) + 2))
    cells = table.cells(range(len(table.names)))
    # Without dates, the slots are those of one day if each row has a name, and none has a time.
    is_labelled = any(looks[i] == "text" for i in others)
    has_time = any(looks[i] == "clock" or names_time(table.names[i]) for i in others)
    if hours and not dates and not (slots and is_labelled and not has_time):
        numbers = (i for i in others if looks[i] == "number" and names_time(table.names[i]))
        read = (numbered_days(cells[str(i)], table.names[i], options) for i in numbers)
        found = [days for days in read if days is not None]
        if not found:
            notes.append(
                "The columns are named like times of day, but no column holds dates, so each is a "
                "series of its own. Add the dates to read them as one load."
            )
            return table
        cells = cells.with_columns(found)
    cells = cells.filter(pl.any_horizontal(pl.exclude(ROW).cast(pl.String).str.contains(r"\S")))
    cells = _without_total(table, cells, others, notes)
    kept = [pl.col(str(i)).alias(str(place)) for place, i in enumerate(others)]
    clock, load = str(len(others)), str(len(others) + 1)
    parts = (cells.select(pl.col(str(i)).alias(load)) for i in times)
    loads = pl.concat(parts, how="vertical_relaxed").to_series()
    rows, places = np.divmod(np.arange(len(loads)), len(times))
    long = cells.select(ROW, *kept)[rows].with_columns(
        pl.Series(clock, list(times.values())).gather(places),
        loads.gather(places * cells.height + rows),
    )
    if hours and max(hours.values()) > "24:00":
        long = long.filter((long[clock] <= "24:00") | ~is_blank(long[load]))
    first, *_, last = (quote(table.names[i]) for i in times)
    notes.append(f"The columns from {first} to {last} were read as times; --load picks some.")
    if slots and (lost := min(n for n in _SLOTS if n >= len(slots)) - len(slots)):
        notes.append(f"No column is numbered for {lost:,} of the day's parts, whose load is lost.")
    return replace(
        table,
        frame=long.drop(ROW).lazy(),
        names=(*(table.names[i] for i in others), "time of day" if hours else "date", "load"),
        origins=long[ROW],
        lines=None,
        load=(int(load),),
    )


def _without_total(
    table: Table, cells: pl.DataFrame, labels: list[int], notes: list[str]
) -> pl.DataFrame:
    """Leave out a last row that only one of its cells labels, as a total."""
    last = [str(cell or "").strip() for i in labels for cell in cells[str(i)].tail(1)]
    written = list(filter(None, last))
    if cells.height < 3 or len(written) != 1 or not re.fullmatch(TOTAL, written[0]):
        return cells
    notes.append(f"Skipped {table.place(cells[ROW][-1])} ({quote(written[0])}).")
    return cells.head(-1)


def _slots(names: tuple[str, ...]) -> dict[int, str]:
    """The columns that number a day's minutes or half hours, each with its time of day."""
    found = {n: i for i, name in enumerate(names) if (n := counting_number(name)) is not None}
    first = min(found, default=0)
    slots = max(found, default=0) - first + 1
    if slots == _MINUTES - 1 and first <= 2:  # The first or the last name is damaged.
        first, slots = min(first, 1), _MINUTES
    if first > 1 or slots not in _SLOTS or len(found) < 0.9 * slots:
        return {}
    return {found[n]: _time_of_day((n - first) * _MINUTES // slots) for n in sorted(found)}


def _time_of_day(minute: int) -> str:
    return "{:02}:{:02}".format(*divmod(minute, 60))


def _minute(name: str) -> int | None:
    if not (match := _HOUR.fullmatch(name.strip())):
        return None
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    return 60 * hour + int(match["minute"] or 0)


def _hours(names: tuple[str, ...]) -> dict[int, str]:
    """The columns whose names go evenly round the clock, in order, each with its time of day."""
    found = {i: minute for i, name in enumerate(names) if (minute := _minute(name)) is not None}
    # Bare numbers could as well name machines, so they must show every hour.
    if len(set(found.values())) < max(len(found), 23 + all(names[i].isdecimal() for i in found)):
        return {}
    second, *_, before, last = list(found)[1:]
    if found[last] == 0 and found[before] > found[second]:
        found[last] = _MINUTES
    minutes = sorted(found.values())
    step = math.gcd(*minutes)
    # A 25th hour is there for the day on which summer time ends.
    latest = _MINUTES + 60 if minutes[0] else _MINUTES - 1
    if step > 60 or len(minutes) < _MINUTES / step - 1 or minutes[-1] > latest:
        return {}
    return {i: _time_of_day(found[i]) for i in sorted(found, key=found.__getitem__)}
