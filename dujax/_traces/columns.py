"""Which column is the time, which are loads, and which could tell series apart."""

import re
from dataclasses import dataclass

import polars as pl

from .cells import Look, words
from .epochs import is_another_time
from .errors import TraceError, names
from .lookup import find, split, survey
from .options import Options
from .table import Table
from .time_column import choose_time, names_time, numbers_rows


@dataclass(frozen=True)
class Columns:
    """The part that each column plays, by position."""

    time: tuple[int, ...]
    """No column, one, or a date and a time of day."""
    loads: dict[str, tuple[int, ...]]
    """For each load, the columns that add up to it. None at all if rows are to be counted."""
    group: tuple[int, ...]
    labels: tuple[int, ...]
    """Unused columns of words or identifiers."""
    spare: tuple[int, ...]
    """Unused columns of other numbers, which might number the sources."""
    is_log: bool
    """Whether each row is known to be a request."""
    is_burstgpt: bool
    """Whether the layout is BurstGPT's."""
    response: int | None
    """The column whose zeros mark the failed requests, if these are to be dropped."""

    @property
    def numeric(self) -> list[int]:
        """The columns that must hold numbers, apart from the time."""
        parts = [column for parts in self.loads.values() for column in parts]
        return list(dict.fromkeys(parts + ([] if self.response is None else [self.response])))


def choose_columns(table: Table, options: Options, notes: list[str]) -> Columns:
    """Follow the options, and fill in what they leave open where there is one sensible choice."""
    sample, looks = survey(table)
    named = [] if options.group is None else split(table, options.group, ",")
    group = tuple(dict.fromkeys(find(table, name, "--group") for name in named))
    loads = {} if options.load is None else _named_loads(table, options.load)
    taken = {*group, *table.labels, *(column for parts in loads.values() for column in parts)}
    free: dict[int, Look] = {i: kind for i, kind in enumerate(looks) if i not in taken}
    by_name = {"".join(words(name)): i for i, name in enumerate(table.names)}
    is_burstgpt = {"timestamp", "requesttokens", "responsetokens"} <= by_name.keys()
    if is_burstgpt and options.time is None:
        time = (by_name["timestamp"],)
    else:
        time = choose_time(table, sample, free, options, notes)
    free = {i: kind for i, kind in free.items() if i not in time}
    may_be_log = bool(time) and options.kind in (None, "requests")
    is_burstgpt &= may_be_log
    parts = table.load
    if is_burstgpt:
        tokens = ["total"] if "totaltokens" in by_name else ["request", "response"]
        parts = tuple(by_name[f"{part}tokens"] for part in tokens)
    if options.load is None and options.aggregate != "count":
        if parts is None:
            loads = _found_loads(table, sample, free, time, options, notes)
        elif parts:
            loads = {_load_name(table, parts): parts}
        if not loads:
            notes.append("Each row counts as one request; --load names a column to sum instead.")
    used = {column for parts in loads.values() for column in parts}
    labels = [
        i for i, k in free.items() if i not in used and (k == "text" or numbers_rows(table, i))
    ]
    return Columns(
        time,
        loads,
        group,
        (*labels, *table.labels),
        tuple(i for i, kind in free.items() if kind == "number" and i not in {*used, *labels}),
        is_log=is_burstgpt or may_be_log and table.is_log or not loads,
        is_burstgpt=is_burstgpt,
        response=by_name["responsetokens"] if is_burstgpt and not options.keep_failed else None,
    )


def _named_loads(table: Table, load: object) -> dict[str, tuple[int, ...]]:
    sums = [split(table, term, "+") for term in split(table, load, ",")]
    parts = [tuple(find(table, name, "--load") for name in terms) for terms in sums]
    return _by_name(table, list(dict.fromkeys(parts)))


def _load_name(table: Table, parts: tuple[int, ...]) -> str:
    return " + ".join(table.names[i] or f"column {i + 1}" for i in parts)


def _by_name(table: Table, loads: list[tuple[int, ...]]) -> dict[str, tuple[int, ...]]:
    titles = [_load_name(table, parts) for parts in loads]
    return {
        title if titles.count(title) == 1 else f"{title} (column {parts[0] + 1})": parts
        for title, parts in zip(titles, loads, strict=True)
    }


def _numbers_flux_tables(table: Table, column: int) -> bool:
    """Whether a column is the one with which InfluxDB numbers the series of an answer."""
    return column > 0 and table.names[column - 1 : column + 1] == ("result", "table")


def _found_loads(
    table: Table,
    sample: pl.DataFrame,
    free: dict[int, Look],
    time: tuple[int, ...],
    options: Options,
    notes: list[str],
) -> dict[str, tuple[int, ...]]:
    timed, clock = bool(time), [sample[str(i)] for i in time]
    clock_name = " ".join(table.names[i] for i in time)
    measures = [
        i
        for i, kind in free.items()
        if kind == "number"
        and not numbers_rows(table, i)
        and not _numbers_flux_tables(table, i)
        and not is_another_time(sample[str(i)], table.names[i], clock, clock_name, options)
    ]
    loads = [i for i in measures if not names_time(table.names[i])] or measures
    if not loads and not (timed and options.bin is not None):
        raise TraceError(
            f"none of the columns {names(table.names)} holds loads: name one with --load, check "
            "--separator and --skip-rows, or, if each row is a request, count them with --bin"
        )
    if len(loads) > 1 and not (table.named or timed or options.time):
        raise TraceError(
            f"the trace has no header, and its {len(loads)} columns could be times or loads: pass "
            "--time 1 or --time none, or --decimal , if the commas are decimal marks"
        )
    named = (i for i in free if i not in loads and re.search(r"\S", table.names[i]))
    if unused := [table.names[i] for i in named]:
        notes.append(f"Columns not read as loads: {names(unused)}.")
    return _by_name(table, [(i,) for i in loads])
