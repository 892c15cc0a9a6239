"""From cells to rows of numbers. Every row that is left out is an error or a note."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from .cells import TOTAL
from .columns import Columns
from .errors import TraceError, count, listing, quote
from .measures import Column
from .numbers import decimal_mark, is_blank, to_numbers
from .options import Options
from .table import ROW, Table
from .times import Written, is_numeric, read_times
from .units import apply_units, in_one_unit
from .zones import is_skipped

_COMMENT = r"#(?![A-Z/0]+[!?]?$).*"
"""It is no spreadsheet's error, such as #REF!."""
_FLUX_ANNOTATION = r"#(group|datatype|default)"
_REMARK = re.compile(rf"{_COMMENT}|{_FLUX_ANNOTATION}|```\w*|{TOTAL}", re.IGNORECASE)
_MOST_REMARKS = 10_000
_LEAST_SUMMED = 3
_ROUNDING = 1e-3
"""A written total may differ from the sum of the rows by this share."""


@dataclass(frozen=True)
class Rows:
    """The usable rows of a table."""

    numbers: pl.Series
    """Each row's number in the table."""
    times: Written | None
    loads: dict[str, list[Column]]
    """For each load, the columns that add up to it."""
    failed: np.ndarray
    """Which rows are failed requests that are to be dropped."""


def read_rows(table: Table, columns: Columns, options: Options, notes: list[str]) -> Rows:
    """Load the chosen columns, and read their times and numbers."""
    used = [*columns.time, *columns.numeric]
    table.check_size(len(used))
    cells = _without_empty_rows(table, table.cells(used), notes)
    cells = cells.with_columns(pl.col(pl.Categorical, pl.Enum, pl.Null).cast(pl.String))
    parts = [cells[str(i)] for i in columns.time]
    numeric = [cells[str(i)] for i in columns.numeric]
    clocks = [part for part in parts if is_numeric(part, options)]
    mark = time_mark = options.decimal or decimal_mark(numeric + clocks, table.separator)
    if clocks and table.separator != "," and options.decimal is None:
        # Programs write times with a point in any locale, so what the loads show comes first.
        with suppress(TraceError):
            mark = decimal_mark(numeric, None)
    if "," in (mark, time_mark) and options.decimal is None:
        notes.append("A comma was read as the decimal mark, and a point as marking thousands.")
    read = {i: _numbers(table, cells[str(i)], mark, notes) for i in columns.numeric}
    values = {i: numbers for i, (numbers, _) in read.items()}
    times = None
    if parts:
        name = " ".join(table.names[i] for i in columns.time)
        times = read_times(parts, name, time_mark, columns.is_burstgpt, options, notes)
        if table.is_utc and times.dated:
            times = replace(times, zone="UTC")
    keep = ~_remarks(table, cells, times, notes)
    if times is not None:
        keep &= ~_unlabelled_total(table, keep, times, list(values.values()), cells[ROW], notes)
        if options.zone and values and times.zone is None and times.offset is None:
            keep &= ~_skipped_hours(times, [cells[str(i)] for i in values], options.zone)
        untimed = keep & times.clock.is_null()
        _bad_cells(table, cells, columns.time[0], untimed, "time", options, notes)
        keep &= ~untimed
    for i, numbers in values.items():
        if numbers.has_nulls():
            bad = keep & numbers.is_null() & ~is_blank(cells[str(i)])
            _bad_cells(table, cells, i, bad, "finite number", options, notes)
    if not keep.any():
        raise TraceError("no row of the trace can be read: check --time, --load and --date-format")
    kept = {
        i: Column(table.names[i], numbers.filter(keep).to_numpy(), unit)
        for i, (numbers, unit) in read.items()
    }
    return _rows(cells[ROW].filter(keep), times and times.filter(keep), kept, columns)


def _skipped_hours(times: Written, loads: list[pl.Series], zone: str) -> pl.Series:
    """Which rows only keep the place of the hour that summer time skips, and have no load."""
    skipped = is_skipped(times.clock, zone)
    for cells in loads if skipped.any() else []:
        skipped &= is_blank(cells)
    return skipped


def _rows(
    numbers: pl.Series, times: Written | None, read: dict[int, Column], columns: Columns
) -> Rows:
    loads = {name: in_one_unit([read[i] for i in parts]) for name, parts in columns.loads.items()}
    if not loads:
        loads = {"requests": [Column("requests", np.ones(len(numbers)))]}
    if columns.response is None:
        return Rows(numbers, times, loads, np.zeros(len(numbers), bool))
    return Rows(numbers, times, loads, read[columns.response].loads == 0)


def _unlabelled_total(
    table: Table,
    keep: pl.Series,
    times: Written,
    loads: list[pl.Series],
    numbers: pl.Series,
    notes: list[str],
) -> pl.Series:
    """Which row, if any, is the first or the last, has no time, and holds the others' sum."""
    found = keep & times.clock.is_null()
    if found.sum() == 1 and keep.sum() > _LEAST_SUMMED and found.filter(keep)[[0, -1]].any():
        for column in loads:
            total, others = column.filter(found)[0], float(column.filter(keep & ~found).sum())
            if total and abs(total - others) <= _ROUNDING * abs(total):
                place = table.place(numbers.filter(found)[0])
                notes.append(f"Skipped {place}, which has no time and is the sum of the others.")
                return found
    return pl.repeat(False, len(keep), eager=True)


def _without_empty_rows(table: Table, cells: pl.DataFrame, notes: list[str]) -> pl.DataFrame:
    if cells.width == 1:
        raise TraceError("there are no times to count rows by: name the time column with --time")
    if table.lines is not None and cells.height < table.lines:
        notes.append(
            f"Quoted cells hold {count(table.lines - cells.height, 'line break')}. If none should, "
            "a stray quote is hiding rows."
        )
    if table.first_line is None:
        return cells
    # In a wider table without times, a row with only its load left empty is still a bin.
    # Few rows lack their first cell, so the other cells rarely need a look.
    empty = cells.select(_all_empty(cells.columns[1:2])).to_series()
    if empty.any():
        whole = table.frame.select(_all_empty(list(map(str, range(len(table.names))))))
        empty &= whole.collect(engine="streaming").to_series()
    if empty.any():
        notes.append(f"Skipped {count(int(empty.sum()), 'empty row')}.")
    return cells.filter(~empty)


def _all_empty(columns: list[str]) -> pl.Expr:
    return pl.all_horizontal(~pl.col(columns).cast(pl.String).str.contains(r"\S").fill_null(False))


def _numbers(table: Table, cells: pl.Series, mark: str, notes: list[str]) -> tuple[pl.Series, str]:
    name = table.names[int(cells.name)]
    if not (cells.dtype.is_numeric() or cells.dtype == pl.String):
        raise TraceError(f"the column {quote(name)} holds {cells.dtype}, not loads: check --load")
    return apply_units(cells, to_numbers(cells, mark), name, notes)


def _remarks(
    table: Table, cells: pl.DataFrame, times: Written | None, notes: list[str]
) -> pl.Series:
    """Which rows are totals, comments or the header again, as where files were joined."""
    suspects = cells[ROW].tail(1) if times is None else cells[ROW].filter(times.clock.is_null())
    found = {}
    if table.first_line is not None and 0 < len(suspects) <= _MOST_REMARKS:
        rows = table.frame.with_row_index(ROW).filter(pl.col(ROW).is_in(suspects.implode()))
        for number, *row in rows.collect(engine="streaming").iter_rows():
            texts = tuple(str(cell or "").strip().lstrip("\ufeff") for cell in row)
            if texts[: len(table.names)] == table.names or any(map(_REMARK.fullmatch, texts)):
                found[number] = f"{table.place(number)} ({quote(next(filter(None, texts)))})"
    if places := listing(dict.fromkeys(found.values())):
        notes.append(f"Skipped totals, remarks or repeated headers: {places}.")
    return cells[ROW].is_in(list(found))


def _bad_cells(
    table: Table,
    cells: pl.DataFrame,
    column: int,
    bad: pl.Series,
    what: str,
    options: Options,
    notes: list[str],
) -> None:
    if not bad.any():
        return
    first = cells.filter(bad).row(0, named=True)
    cell, total = first[str(column)], int(bad.sum())
    where = (
        f"{table.place(first[ROW])} has {'nothing' if cell is None else quote(cell)} in the column "
        f"{quote(table.names[column])}"
    )
    if not options.skip_bad_rows:
        spelling = "--time, --date-order or --date-format" if what == "time" else "--decimal"
        more = f" ({count(total, 'such row')})" if total > 1 else ""
        raise TraceError(
            f"{where}, which is not a {what}{more}: correct it, check {spelling}, or pass "
            "--skip-bad-rows, which lowers the load if such rows hold its peaks"
        )
    notes.append(f"Left out {count(total, 'cell')} without a {what}, which may hide load; {where}.")
