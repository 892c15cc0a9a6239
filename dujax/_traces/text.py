"""Text: settle the encoding, the format, the separator and the header, then hand it to Polars."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable
from pathlib import Path
from typing import IO

import polars as pl

from . import limits
from .cells import look
from .errors import TraceError, quote
from .header import SAMPLE_ROWS, find_header
from .json_lines import is_json, read_json
from .logs import is_access_log, is_extended_log, read_access_log, read_extended_log
from .options import Options
from .table import OVERFLOW, Table

CHUNK = 1 << 20

_SEPARATORS = ("\t", ";", "|", ",", " ")
_SEPARATOR_NAMES = {"tab": "\t", r"\t": "\t", "comma": ",", "semicolon": ";", "space": " "}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_FALLBACK = "latin-1"
_LONGEST_LINE = 130_000  # Within what the csv module takes for one cell.


def read_text(file: IO[bytes], scratch: Path, options: Options, notes: list[str]) -> Table:
    """Read a seekable file of text, through a UTF-8 copy in the folder `scratch`."""
    marked = _marked_encoding(file.read(64))
    encoding = marked or options.encoding or "utf-8"
    try:
        return _read_as(file, encoding, scratch, options, notes)
    except UnicodeError as error:
        if options.encoding and not marked or encoding not in ("utf-8", "utf-8-sig"):
            raise TraceError(
                f"the trace is not valid {encoding} text: name its encoding with --encoding"
            ) from error
    # Digits and separators are the same in every legacy code page, and Latin-1 keeps different
    # bytes different. So only the spelling of names can suffer.
    notes.append(
        "The text is not UTF-8, and was read as Latin-1. Numbers are not affected; if names look "
        "wrong, pass --encoding."
    )
    return _read_as(file, _FALLBACK, scratch, options, notes)


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if start[offset::2].count(0) > len(start) // 3 and 0 not in start[1 - offset :: 2]:
            return encoding
    return None


def _read_as(
    file: IO[bytes], encoding: str, scratch: Path, options: Options, notes: list[str]
) -> Table:
    file.seek(0)
    try:
        text = io.TextIOWrapper(file, encoding)
    except LookupError:
        raise TraceError(f"--encoding {quote(encoding)} is unknown: try cp1252 or utf-16") from None
    found: list[str] = []
    try:
        table = _read_lines(text, scratch / "table.csv", options, found)
    finally:
        text.detach()
    notes += found
    return table


def _read_lines(text: io.TextIOWrapper, copy: Path, options: Options, notes: list[str]) -> Table:
    skipped = options.skip_rows or 0
    lines = iter(lambda: text.readline(_LONGEST_LINE), "")
    sample = itertools.islice(lines, skipped, skipped + SAMPLE_ROWS)
    top = [line.removeprefix("\ufeff").removeprefix("ï»¿") for line in sample]
    rest = iter(lambda: text.read(CHUNK), "")
    if is_json(top):
        _write(copy, itertools.chain(top, rest))
        try:
            return read_json(copy, options, notes)
        except TraceError as error:
            if options.encoding or text.encoding != _FALLBACK:
                raise
            # In an East Asian code page, half of a character may be the byte of a backslash.
            raise TraceError(
                "the JSON is not UTF-8: name its encoding with --encoding, such as cp932. Read as "
                f"Latin-1, {error}"
            ) from error
    # A log that was rotated while it was being written is padded with NUL.
    log = (chunk.replace("\0", "") for chunk in itertools.chain(top, rest))
    if is_access_log(top):
        return read_access_log(copy, _write(copy, log), skipped + 1)
    if is_extended_log(top):
        _write(copy, log)
        return read_extended_log(copy, skipped + 1)
    _check_is_text(top)
    top = _records(top)
    separator = _separator(top, options)
    header = find_header(_split(top, separator), options.skip_rows, notes)
    keys = [*map(str, range(len(header.names))), OVERFLOW]
    first = separator.join(keys) + "\n"
    breaks = _write(copy, itertools.chain([first], top[header.start :], rest)) - 1
    frame = pl.scan_csv(
        copy, separator=separator, infer_schema=False, truncate_ragged_lines=True, glob=False
    )
    return Table(
        frame,
        header.names,
        "TSV" if separator == "\t" and len(header.names) > 1 else "CSV",
        named=header.named,
        first_line=skipped + "".join(top[: header.start]).count("\n") + 1,
        separator=separator,
        lines=breaks,
    )


def _write(copy: Path, chunks: Iterable[str]) -> int:
    """Write text as UTF-8, and count its line breaks."""
    size = breaks = 0
    with copy.open("wb") as out:
        for chunk in chunks:
            size, breaks = size + out.write(chunk.encode()), breaks + chunk.count("\n")
            limits.check(size, limits.MAX_BYTES, "bytes")
            limits.check(breaks, limits.MAX_ROWS, "rows")
    return breaks


def _check_is_text(top: list[str]) -> None:
    start = "".join(top)[:4096].lstrip()
    binary = sum(ord(c) < 9 for c in start) > len(start) / 100 + 8
    if start.startswith("version https://git-lfs"):
        raise TraceError("the file is a Git LFS pointer, not the trace: run 'git lfs pull'")
    if binary or start.startswith(("{", "[{", "[\n", "<?xml", "<!", "<html")):
        raise TraceError("the trace is not a table: save it as CSV, JSON, Parquet or xlsx")
    if re.match(r"\w+ \S+ \(\S+\)\s+\S+\s+\S+\s+\(\d+ CPU\)", start):
        raise TraceError("the file is a sysstat report, not a table: export it with 'sadf -d'")
    if any(len(line) >= _LONGEST_LINE for line in top):
        raise TraceError(
            f"a line has more than {_LONGEST_LINE:,} characters: give each bin a line of its own"
        )


def _records(lines: list[str]) -> list[str]:
    """Join the lines between a quote that opens a cell and the one that closes it."""
    records, start = [], 0
    while start < len(lines):
        end = start
        if lines[start].count('"') % 2 and re.search(r'(^|[,;|\t])"', lines[start]):
            end = next((i for i in range(start + 1, len(lines)) if lines[i].count('"') % 2), start)
        records.append("".join(lines[start : end + 1]))
        start = end + 1
    return records


def _split(records: list[str], separator: str) -> list[list[str]]:
    flat = (record.rstrip("\n").replace("\n", " ")[:_LONGEST_LINE] for record in records)
    # A quote that nothing closes would make one cell of the rest of a header.
    closed = (record.replace('"', "") if record.count('"') == 1 else record for record in flat)
    return [next(csv.reader([record], delimiter=separator)) for record in closed]


def _separator(top: list[str], options: Options) -> str:
    """The separator that leaves the most cells looking like numbers or dates."""
    if options.separator is not None:
        separator = _SEPARATOR_NAMES.get(options.separator.lower(), options.separator)
        if len(separator.encode()) != 1 or separator.isalnum() or separator in '"\r\n':
            raise TraceError(f"--separator is one mark such as ';', or tab, not {quote(separator)}")
        return separator
    lines = [line for line in top if line.strip()]
    body = lines[len(lines) // 2 :][:20]

    def score(separator: str) -> tuple[int, bool]:
        looks = [look(cell) for row in _split(body, separator) for cell in row]
        return len(looks) - looks.count("text") - looks.count("empty"), len(looks) > len(body)

    if _is_one_column(lines, options):
        return ";"
    # Spaces are found inside dates, so they separate only where nothing else does.
    best = max(_SEPARATORS[:-1], key=score)
    if score(best) != (0, False) or score(" ")[0] < 2 * len(body):
        return best
    padding = {tuple(map(bool, line.rstrip().split(" "))) for line in lines}
    if len(padding) > 1 and any(re.search(r"^ |  \S", line) for line in body):
        raise TraceError(
            "the file is a report whose columns are lined up with spaces: export it as CSV or "
            "JSON, or put one comma in place of each run of spaces"
        )
    return " "


def _is_one_column(lines: list[str], options: Options) -> bool:
    """Whether lines such as "12,5" or "1 200" are one cell each. The header has as many."""
    numbers = [i for i, line in enumerate(lines) if look(line) == "number" and "\t" not in line]
    if 2 * len(numbers) < len(lines) or not numbers:
        return False
    if options.decimal == ",":
        return True
    above = lines[: numbers[0]]
    if not above or any("," in line for line in above[-2:]):
        return False
    starts = [int(start[0]) for i in numbers if (start := re.match(r"\d+(?=,)", lines[i]))]
    if len(starts) > 2 and starts == sorted(set(starts)):
        raise TraceError(
            f"{quote(lines[numbers[-1]].strip())} could be a time and a load, or one number: pass "
            "--separator , or --decimal ,"
        )
    return True
