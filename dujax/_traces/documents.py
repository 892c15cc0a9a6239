"""JSON documents: records, columns, or series that lie at any depth under their labels."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from . import limits
from .cells import look
from .errors import TraceError, quote
from .pages import describes_page, report_gaps
from .table import Table
from .times import is_epoch

_LONG_SERIES = 10
"""Records that have times of their own are labels only for series at least this long."""
FILLER = re.compile(r"(?:[\s\ufeff]|(?:```|//|#).*)*+")
"""What may stand around a JSON value: space, comments and a code fence."""


@dataclass(frozen=True)
class _Block:
    """Columns of one length, and the single values around them."""

    labels: dict[str, Any]
    columns: dict[str, list[Any]]

    def __len__(self) -> int:
        return max(map(len, self.columns.values()), default=0)

    @property
    def timed(self) -> bool:
        return any(map(_are_times, self.columns.values()))


def holds_series(record: Any) -> bool:
    """Whether a line of JSON is a document with series inside, rather than a row."""
    blocks = _blocks(record) if isinstance(record, dict) else []
    return any(block.timed and len(block) >= _LONG_SERIES for block in blocks)


def read_document(path: Path, notes: list[str]) -> Table:
    """Read a UTF-8 file of one JSON value, or of several in a row."""
    limits.check(path.stat().st_size, limits.MAX_JSON_BYTES, "bytes", "save it as JSON Lines")
    try:
        values = list(_values(path.read_text("utf-8")))
        document = values[0] if len(values) == 1 else values
        blocks = _blocks(document)
    except json.JSONDecodeError as error:
        raise TraceError(
            f"the JSON is damaged or cut short on line {error.lineno:,}, column {error.colno:,} "
            f"({error.msg}): export it again"
        ) from error
    except RecursionError:
        raise TraceError("the JSON is nested too deeply: save it as a list of records") from None
    top = values[-1] if isinstance(values[-1], dict) else {}
    if not blocks:
        said = f" (it says {quote(top['error'])})" if "error" in top else ""
        raise TraceError(
            f"the JSON holds no rows{said}: give a list of records, or the answer to a query over "
            "a range of time that found data"
        )
    report_gaps(_objects(document), notes)
    return _table(blocks)


def _values(text: str) -> Iterator[Any]:
    decoder, end = json.JSONDecoder(strict=False), 0
    while (start := end + len(FILLER.match(text, end)[0])) < len(text):  # type: ignore[index]
        value, end = decoder.raw_decode(text, start)
        yield value


def _objects(node: Any) -> Iterator[dict[str, Any]]:
    """Every object in a value, in order, but for the records that are rows."""
    if isinstance(node, dict):
        yield node
        for value in node.values():
            yield from _objects(value)
    elif isinstance(node, list) and node and isinstance(node[0], dict):
        fields = flatten(node[0])
        if not any(map(_is_time, fields.values())) or holds_series(fields):
            for item in node:
                yield from _objects(item)


def flatten(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """An object's fields, with those of the objects in it under dotted names."""
    flat = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def _are_times(cells: list[Any]) -> bool:
    first, last = (next(filter(_has_value, run), None) for run in (cells, reversed(cells)))
    return _is_time(first) and _is_time(last) and isinstance(first, str) == isinstance(last, str)


def _has_value(cell: Any) -> bool:
    return isinstance(cell, list | dict) or look(str(cell)) != "empty"


def _is_time(cell: Any) -> bool:
    if isinstance(cell, str):
        return is_epoch(float(cell)) if cell.isdecimal() else look(cell) == "date"
    return is_epoch(cell)


def _blocks(node: Any, titles: list[list[Any]] | None = None) -> list[_Block]:
    """The tables in a value. `titles` are lists beside it that might name its columns."""
    if isinstance(node, dict):
        return _in_object(flatten(node))
    if not isinstance(node, list) or not node:
        return []
    if all(isinstance(item, list) for item in node):
        return [_positional(node, titles or [])]
    if not any(isinstance(item, dict) for item in node):
        return [_Block({}, {"load": node})]
    records = [flatten(item) for item in node if isinstance(item, dict)]
    keys = {key: None for record in records for key in record}
    limits.check(len(keys), limits.MAX_COLUMNS, "fields", "give each time a record")
    limits.check(len(keys) * len(records), limits.MAX_CELLS, "cells")
    outer = _Block({}, {key: [record.get(key) for record in records] for key in keys})
    inner = [block for record in records for block in _in_object(record) if block.timed]
    if inner and (not outer.timed or sum(map(len, inner)) >= _LONG_SERIES * len(inner)):
        return inner
    return [outer]


def _in_object(fields: dict[str, Any]) -> list[_Block]:
    """The largest table with times among an object's lists, labelled by its other fields."""
    lists = {key: value for key, value in fields.items() if isinstance(value, list) and value}
    if not lists:
        return []
    labels = {k: v for k, v in fields.items() if not isinstance(v, list) and not describes_page(k)}
    if {"schema.fields", "data.values"} <= lists.keys():
        blocks = _data_frame(lists["schema.fields"], lists["data.values"])
    else:
        blocks = _in_lists(lists)
    return [_Block(labels | block.labels, block.columns) for block in blocks if len(block)]


def _in_lists(lists: dict[str, list[Any]]) -> list[_Block]:
    plain = {key: value for key, value in lists.items() if not isinstance(value[0], list | dict)}
    nested = {key: _blocks(lists[key], list(plain.values())) for key in lists if key not in plain}
    choices = list(nested.values())
    for length in {len(value) for value in plain.values()}:
        choices.append([_Block({}, {k: v for k, v in plain.items() if len(v) == length})])
    best = max(choices, key=lambda blocks: (any(b.timed for b in blocks), sum(map(len, blocks))))
    # Lists of one shape, such as the answers to two queries, are series that their keys name.
    alike = {
        key: blocks
        for key, blocks in nested.items()
        if key.endswith(".frames") or _are_alike(blocks, best)
    }
    if len(alike) < 2:
        return best
    return [_Block({"key": k} | b.labels, b.columns) for k, blocks in alike.items() for b in blocks]


def _are_alike(some: list[_Block], others: list[_Block]) -> bool:
    is_timed = bool(some and others) and some[0].timed
    return is_timed and some[0].columns.keys() == others[0].columns.keys()


def _data_frame(fields: list[Any], values: list[Any]) -> list[_Block]:
    """Grafana's layout: a list for each field, and in the schema its name, type and labels."""
    shared, labelled = {}, []
    for field, cells in zip(fields, values, strict=False):
        if not (isinstance(field, dict) and isinstance(cells, list)):
            return []
        name, labels = str(field.get("name")), field.get("labels")
        if labels and isinstance(labels, dict):  # Then the name is one more of them.
            labelled.append(({"field": name} | flatten(labels, "labels."), cells))
        else:
            shared["time" if field.get("type") == "time" else name] = cells
    if len(set(map(len, values[: len(fields)]))) > 1:
        raise TraceError("the fields of a data frame differ in length: export it again")
    blocks = [_Block(labels, shared | {"value": cells}) for labels, cells in labelled]
    return blocks or [_Block({}, shared)]


def _positional(rows: list[list[Any]], titles: list[list[Any]]) -> _Block:
    width = max(map(len, rows))
    limits.check(width, limits.MAX_COLUMNS, "columns", "give each bin a row, not a column")
    columns = [[row[i] if i < len(row) else None for row in rows] for i in range(width)]
    named = [title for title in titles if len(title) == width and look(str(title[0])) == "text"]
    if named:
        return _Block({}, dict(zip(map(str, named[0]), columns, strict=True)))
    names = ["value"] * 2 if width == 2 else [f"column {i + 1}" for i in range(width)]
    # A load may be as large as an epoch time, but does not move in so few kinds of step.
    if times := [i for i, column in enumerate(columns) if _are_times(column)]:
        steps = [_series(columns[i]).cast(pl.Float64, strict=False).diff() for i in times]
        names[min(zip((step.n_unique() for step in steps), times, strict=True))[1]] = "time"
    elif width == 2:
        names = ["column 1", "column 2"]
    return _Block({}, dict(zip(names, columns, strict=True)))


def _series(cells: list[Any]) -> pl.Series:
    if all(map(_fits_float, cells)):
        return pl.Series(
            [None if cell is None else float(cell) for cell in cells], dtype=pl.Float64
        )
    texts = (c if c is None or isinstance(c, str) else json.dumps(c) for c in cells)
    return pl.Series([text and text.encode(errors="replace").decode() for text in texts])


def _fits_float(cell: Any) -> bool:
    """A longer whole number may be an identifier, whose last digits matter."""
    return cell is None or type(cell) is float or type(cell) is int and abs(cell) <= 2**53


def _table(blocks: list[_Block]) -> Table:
    fields = {key: None for block in blocks for key in block.columns}
    labels = {key: None for block in blocks for key in block.labels}
    sizes = [len(block) for block in blocks]
    limits.check(sum(sizes) * (len(fields) + len(labels)), limits.MAX_CELLS, "cells")
    columns = [
        _series([cell for block in blocks for cell in block.columns.get(key, [None] * len(block))])
        for key in fields
    ]
    owners = pl.select(pl.int_range(len(blocks)).repeat_by(pl.Series(sizes)).explode()).to_series()
    values = {
        len(fields) + i: [None if key not in b.labels else str(b.labels[key]) for b in blocks]
        for i, key in enumerate(labels)
    }
    columns += [_series(cells).cast(pl.String).gather(owners) for cells in values.values()]
    frame = pl.LazyFrame({str(i): column for i, column in enumerate(columns)})
    names = (*fields, *labels)
    return Table(frame, names, "JSON", separator=",", labels=tuple(values), keys=_keys(values))


def _keys(labels: dict[int, list[Any]]) -> tuple[int, ...]:
    """A few labels that tell apart as many series as all do. Words are kept before numbers."""

    def series(keys: list[int]) -> int:
        return max(len(set(zip(*(labels[key] for key in keys), strict=True))), 1)

    keys, total = list(labels), series(list(labels))
    for key in sorted(labels, key=lambda key: look(labels[key][0]) == "text"):
        if series(rest := [other for other in keys if other != key]) == total:
            keys = rest
    return tuple(keys)
