"""One synthetic trace, saved in the many ways that people save it."""

import gzip
import io
import os
import sys
import zipfile
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from numpy.testing import assert_array_equal

from dujax._traces import TraceError, limits, read_trace

LOADS = np.random.default_rng(0).integers(4, 8_000_000, 48) / 4
TIMES = [datetime(2024, 1, 30) + timedelta(hours=h) for h in range(48)]
LINES = ["timestamp,load", *(f"{t},{x}" for t, x in zip(TIMES, LOADS, strict=True))]
CLEAN = "\n".join(LINES) + "\n"


def table(row, header="timestamp;load"):
    return "\n".join([header, *(row(t, x) for t, x in zip(TIMES, LOADS, strict=True))])


def european(x, thousands):
    return f"{x:,.2f}".translate({ord(","): thousands, ord("."): ","})


def assert_same(trace):
    assert_array_equal(trace.known(), LOADS)
    assert_array_equal(trace.times, np.array(TIMES, "M8[us]"))
    assert trace.step == 3600


SPELLINGS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": CLEAN.replace("load", "débit").encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "capitals": CLEAN.upper(),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n  \n,\n"),
    "title": "Load, by the hour\n\n" + CLEAN,
    "export details": "Exported,2024-02-01\nRows,48\n# a remark\n" + CLEAN,
    "two headers": "When,What\n" + CLEAN,
    "units": CLEAN.replace("load\n", "load\n,-\n"),
    "units in brackets": CLEAN.replace("load\n", "load\n(UTC),(tokens)\n"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "total": f"{CLEAN}Total,{LOADS.sum()}\n",
    "joined files": "\n".join(LINES[:20] + LINES[:1] + LINES[20:]),
    "unsorted": "\n".join(LINES[:1] + LINES[2::2] + LINES[:0:-1][1::2]),
    "no header": "\n".join(LINES[1:]),
    "numeric name": CLEAN.replace("load", "7"),
    "quoted": table(lambda t, x: f'"{t}","{x}"', '"timestamp","load"'),
    "reversed": table(lambda t, x: f"{x};{t}", "load;timestamp"),
    "index": table(lambda t, x: f"{t.hour};{t};{x}", ";timestamp;load"),
    "line breaks": table(lambda t, x: f'{t};{x};"a;\nb"', "timestamp;load;remark"),
    "decimal comma": table(lambda t, x: f"{t};{european(x, '')}"),
    "thousands points": table(lambda t, x: f"{t};{european(x, '.')}"),
    "thousands spaces": table(lambda t, x: f"{t};{european(x, chr(0x202F))}"),
    "thousands commas": table(lambda t, x: f'{t},"{x:,}"', "timestamp,load"),
    "units in cells": table(lambda t, x: f"{t};{x} MB"),
    "date and hour": table(lambda t, x: f"{t.date()};{t.hour};{x}", "date;hour;index_load"),
    "date and time apart": table(lambda t, x: f"{t:%d/%m/%Y;%H:%M};{x}", "Date;Time;load"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_clean_result(read, name):
    assert_same(read(SPELLINGS[name]))


def test_a_clean_file_has_no_notes_and_skipped_lines_do(read):
    assert read(CLEAN).notes == ()
    assert "Load by the hour" in read(SPELLINGS["title"]).notes[0]
    assert "line 50 ('Total')" in read(SPELLINGS["total"]).notes[0]
    assert "empty rows" in read(SPELLINGS["empty rows"]).notes[0]


def test_options_override_what_would_be_found(read):
    text = "a\nb\n" + CLEAN.replace(",", "~").replace("load", "нагрузка")
    trace = read(text.encode("cp1251"), separator="~", encoding="cp1251", skip_rows=2)
    assert_same(trace)
    assert list(trace.series) == ["нагрузка"]


@pytest.mark.parametrize(
    ("text", "loads"),
    [
        ("3\n1\n2\n", [3, 1, 2]),
        ("load\n3\n1.5\n", [3, 1.5]),
        ("load\n3,5\n1,25\n2\n", [3.5, 1.25, 2]),
        ("load\n3 500\n1 250\n", [3500, 1250]),
        ("load\nn/a\n3\n1\n", [np.nan, 3, 1]),
        ("day,load\nMon,3\nTue,1\nTotal,4\n", None),
        ("0,3\n60,1\n120,2\n", [3, 1, 2]),
        ("0 3.5\n60 1\n120 2\n", [3.5, 1, 2]),
        (",0\n0,3.5\n1,1.0\n2,2.0\n", [3.5, 1, 2]),
        ("```\nseconds,load\n0,3\n60,1\n120,2\n```", [3, 1, 2]),
        ("seconds;load\n0;490\n60;1.330\n120;2.001", [490, 1330, 2001]),
        ("seconds;load\n0.5;490\n60.5;1.330\n120.5;2.001", [490, 1330, 2001]),
        ("seconds;load\n0;1,490\n60;1,330\n120;2,001", [1.49, 1.33, 2.001]),
        ("seconds\tload\n0\t1.490\n60\t1.330\n120\t2.001", [1.49, 1.33, 2.001]),
    ],
)
def test_small_files(read, text, loads):
    trace = read(text, time="none") if loads is None else read(text)
    assert_array_equal(*trace.series.values(), loads or [3, 1])


@pytest.mark.parametrize(
    ("text", "cure", "options", "loads"),
    [
        ("seconds;load\n0;1.234\n60;12", "--decimal", {"decimal": ","}, [1234, 12]),
        ("seconds\tload\n0\t1.234\n60\t12", "--decimal", {"decimal": "."}, [1.234, 12]),
        ('seconds,load\n0,"1,234"\n60,12', "--decimal", {"decimal": "."}, [1234, 12]),
        ("5,5\n1,25\n3,5\n", "--decimal", {"decimal": ","}, [5.5, 1.25, 3.5]),
        ("Title\n0,7\n60,5\n120,6\n", "--separator", {"separator": ","}, [7, 5, 6]),
        ("load\n5\nabout 3\n4\n6", "line 3 has 'about 3'", {"skip_bad_rows": True}, [5, 4, 6]),
        ("s,load\n0,5\n1,inf\n2,4", "--skip-bad-rows", {"skip_bad_rows": True}, [5, 4]),
        ("s,load\n0,5\n,9\n1,4", "line 3 has nothing", {"skip_bad_rows": True}, [5, 4]),
    ],
)
def test_the_option_in_a_message_settles_the_doubt(read, refusal, text, cure, options, loads):
    assert cure in refusal(text)
    assert_array_equal(read(text, **options).known(), loads)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("time,load\n", "no rows"),
        ("s,load\n0,1\n60,1,5\n120,3\n", "line 3 has more than 2 cells"),
        ("s,load\n0,1 MB\n60,2 ms\n", "mixes the units"),
        ("name,colour\na,red\nb,\x1b[31m\n", "--load"),
        ("<html><td>1</td></html>", "not a table"),
        ("Linux 6.1 (web) \t03/04/24 \t_x86_64_\t(2 CPU)\n\n00:10:01  all  1.5\n", "sadf -d"),
        (" r  b   free\n" + " 1  0    980\n 1  0   1020\n" * 3, "lined up with spaces"),
        (bytes(range(256)) * 9, "not a table"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-30], "cut short"),
        (b"PAR1 and no more", "damaged"),
        (b"PK\x03\x04 and no more", "damaged"),
        (b"\xd0\xcf\x11\xe0", "xlsx"),
        (CLEAN.replace(LINES[30], LINES[30].replace(",", ',"')), "quote|line 31"),
        ("1," * 100_000, "a line of its own"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_what_cannot_be_read_names_its_cause(refusal, content, cause):
    assert any(part in refusal(content) for part in cause.split("|"))


@pytest.mark.parametrize(
    "options",
    [
        {"encoding": "nonsense"},
        {"encoding": "ascii"},
        {"separator": "ab"},
        {"zone": "Mars/Olympus"},
        {"bin": "soon"},
        {"bin": 0},
        {"repeats": "drop"},
        {"load": "nothing"},
        {"time": "nothing"},
        {"skip_rows": -1},
        {"date_format": "%Q"},
        {"group": "timestamp,nothing"},
        {"where": "nothing > 1"},
    ],
    ids=str,
)
def test_a_bad_option_is_named(refusal, options):
    flag = "--" + next(iter(options)).replace("_", "-")
    assert flag in refusal(CLEAN.replace("load", "débit"), **options)


def test_paths_are_taken_literally_whatever_their_ending(tmp_path):
    frame = pl.DataFrame({"timestamp": TIMES, "load": LOADS})
    frame.write_parquet(tmp_path / "a [1].dat")
    assert_same(read_trace(tmp_path / "a [1].dat"))
    (tmp_path / "b.csv").write_bytes(gzip.compress((tmp_path / "a [1].dat").read_bytes()))
    assert_same(read_trace(os.fspath(tmp_path / "b.csv")))
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(TraceError, match="cannot read"):
            read_trace(path)


def test_standard_input_and_text_files(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SPELLINGS["gzip"])))
    assert_same(read_trace("-"))
    assert_same(read_trace(io.StringIO(CLEAN)))


def workbook(**sheets):
    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"default_date_format": "yyyy-mm-dd hh:mm"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for i, row in enumerate(rows):
                sheet.write_row(i + 2, 1, row)
    return file.getvalue()


def test_workbooks(read, refusal):
    rows = [["Report"], [], ["When", "Load"], *zip(TIMES, LOADS, strict=True)]
    assert_same(read(workbook(About=[["Synthetic"]], Empty=[], Data=rows)))
    assert_same(read(workbook(Data=[*rows, ["Total", LOADS.sum()]])))
    two = workbook(Old=rows[:9], New=rows)
    assert "--sheet" in refusal(two)
    assert "'Old', 'New'" in refusal(two, sheet="third")
    assert_same(read(two, sheet="new"))
    assert_same(read(two, sheet="2"))
    assert "row 7 has 'x'" in refusal(workbook(Data=[*rows[:4], [TIMES[1], "x"], *rows[5:]]))


def test_formats_and_hidden_sheets_are_no_data(read):
    file = io.BytesIO()
    with xlsxwriter.Workbook(file) as book:
        shown, hidden = book.add_worksheet(), book.add_worksheet()
        shown.write_column(0, 0, ["load", 3, 1, 2])
        shown.write_blank(1_000_000, 16_000, None, book.add_format({"bold": True}))
        hidden.write_column(0, 0, ["rate", 7, 8, 9])
        hidden.very_hidden()
    assert read(file.getvalue()).known().tolist() == [3, 1, 2]
    assert read(file.getvalue(), sheet="2").known().tolist() == [7, 8, 9]


def test_a_point_in_a_workbooks_text_may_mark_thousands(read, refusal):
    book = workbook(Data=[["load"], ["10.844"], ["8.127"], ["6.210"]])
    assert "--decimal" in refusal(book)
    assert read(book, decimal=",").known().tolist() == [10_844, 8_127, 6_210]
    assert read(book, decimal=".").known().tolist() == [10.844, 8.127, 6.21]


def test_padding_makes_no_new_group(read):
    trace = read("seconds,site,load\n0,a\0,1\n0,b,2\n60,a ,3\n60,b,4\n", group="site")
    assert {name: loads.tolist() for name, loads in trace.series.items()} == {
        "a": [1, 3],
        "b": [2, 4],
    }


def test_a_workbook_keeps_every_digit(read):
    loads = [1.25e-12, 3.5e-13, 2e-12]
    assert_array_equal(read(workbook(Data=[["load"], *zip(loads, strict=True)])).known(), loads)


def test_a_zip_archive_is_no_workbook(refusal):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("trace.csv", CLEAN)
    assert "unpack" in refusal(file.getvalue())


@pytest.mark.parametrize(
    ("limit", "size", "content"),
    [
        ("MAX_BYTES", 1000, gzip.compress(CLEAN.encode(), mtime=0)),
        ("MAX_ROWS", 40, CLEAN),
        ("MAX_JSON_BYTES", 5, "[1, 2, 3]"),
        ("MAX_CELLS", 90, CLEAN),
        ("MAX_COLUMNS", 1, CLEAN),
        ("MAX_BINS", 40, CLEAN),
        ("MAX_SHEET_CELLS", 5, workbook(Data=[[1], [2], [3]])),
        ("MAX_WORKBOOK_BYTES", 100, workbook(Data=[[1], [2], [3]])),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_limits(refusal, monkeypatch, limit, size, content):
    monkeypatch.setattr(limits, limit, size)
    assert f"more than {size:,}" in refusal(content)


def test_a_stray_time_is_refused_before_its_bins_are_made(refusal):
    assert "9024-01-01" in refusal(CLEAN + "9024-01-01 00:00:00,1\n")
