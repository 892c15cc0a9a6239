"""Intervals, hour-ending times, tables of days by hours, and the choice among time columns."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_array_equal

HOUR = timedelta(hours=1)
TIMES = [datetime(2024, 3, 13) + h * HOUR for h in range(48)]
LOADS = np.random.default_rng(4).integers(100, 999, 48)
DAYS = list(zip(["2024-03-13", "2024-03-14"], LOADS.reshape(2, 24), strict=True))


def assert_same(trace):
    assert_array_equal(trace.known(), LOADS)
    assert_array_equal(trace.times, np.array(TIMES, "M8[us]"))


@pytest.mark.parametrize(
    ("header", "format"),
    [
        ("x", "{start:%d.%m.%Y %H:%M} - {end:%d.%m.%Y %H:%M} (CET/CEST)"),
        ("x", "{start:%Y-%m-%dT%H:%MZ}/{end:%Y-%m-%dT%H:%MZ}"),
        ("x", "{start:%Y-%m-%dT%H:%M:%S}/PT1H"),
        ("x", "{start:%Y-%m-%d %H:%M}-{end:%H:%M}"),
        ("x,y", "{start:%Y-%m-%d},{start:%H:%M} - {end:%H:%M}"),
        ("x", "{start:%m/%d/%Y} {ending:02}:00"),
        ("x,y", "{start:%Y-%m-%d},{ending}"),
        ("Hour Ending", "{end}"),
        ("x,y", "{end},{start}"),
        ("x,y", "{start:%Y-%m-%d},{start}"),
        ("start,stop,x", "2024-03-13T00:00:00Z,2024-03-15T00:00:00Z,{start}"),
        ("timestamp,x", "2019-01-{shuffled:02},{start}"),
    ],
)
def test_each_bin_is_found_at_its_start(read, csv, header, format):
    cells = (
        format.format(start=t, end=t + HOUR, ending=t.hour + 1, shuffled=1 + x % 28)
        for t, x in zip(TIMES, LOADS, strict=True)
    )
    assert_same(read(csv(f"{header},load", zip(cells, LOADS, strict=True))))


def test_unrelated_times_need_a_choice(refusal, csv):
    rows = ((t, t - 9000 * HOUR, 1) for t in TIMES)
    assert "--time" in refusal(csv("a,b,load", rows))


@pytest.mark.parametrize(
    ("day", "hours"),
    [
        ("2021-03-14", ["01:00", "02:00"]),
        ("2021-03-14", ["01:00", "03:00"]),
        ("2021-11-07", ["01:00", "02:00", "02:00 DST", "03:00"]),
    ],
)
def test_hours_ending_on_the_days_that_clocks_change(read, csv, day, hours):
    stamps = [f"{day} {hour}" for hour in hours + [f"{h:02}:00" for h in range(4, 25)]]
    days = read(csv("x,load", zip(stamps, LOADS, strict=False)), zone="America/Chicago").days()
    assert days.labels == (day,)
    assert_array_equal(days.loads[0], LOADS[: len(stamps)])


def test_an_empty_row_may_stand_for_the_skipped_hour(read, csv):
    rows = [("2023-03-26 01:00", 4), ("2023-03-26 02:00", ""), ("2023-03-26 03:00", 5)]
    assert read(csv("x,load", rows), zone="Europe/Paris").series["load"].tolist() == [4, 5]


@pytest.mark.parametrize(
    "hours",
    [
        [str(h) for h in range(24)],
        [f"H{h}" for h in range(1, 25)],
        [f"{h % 24:02}:00" for h in range(1, 25)],
        [f"{h % 12 or 12} {'AP'[h // 12]}M" for h in range(24)],
    ],
    ids=lambda hours: hours[0],
)
def test_days_by_hours(read, csv, hours):
    rows = [(day, *loads, loads.sum()) for day, loads in DAYS]
    text = csv(",".join(["Date", *hours, "Sum"]), rows)
    assert_same(read(text))
    assert_same(read(f"```csv\n{text}```\n"))
    assert_same(read(text + ",".join(["Total", *["1"] * 25])))


def test_days_by_hours_in_other_shapes(read, refusal, csv):
    hours = [f"HE{h}" for h in range(1, 26)]
    header = ",".join(["Date", *hours])
    assert_same(read(csv(header, [(day, *loads, "") for day, loads in DAYS])))
    assert_same(read(csv(header, [(day.replace("-", ""), *loads, "") for day, loads in DAYS])))
    backwards = ",".join([*hours[-2::-1], "Date"])
    assert_same(read(csv(backwards, [(*loads[::-1], day) for day, loads in DAYS])))
    turned = zip(range(24), *LOADS.reshape(2, 24), strict=True)
    assert_same(read(csv("Hour,2024-03-13,2024-03-14", turned)))
    sites = [(site, day, *loads, "") for site in "ab" for day, loads in DAYS]
    assert_array_equal(read(csv(f"site,{header}", sites)).known("b"), LOADS)
    assert "line 2" in refusal(csv(header, [(day, *loads, 5) for day, loads in DAYS]))


def test_two_dozen_hosts_stay_a_fleet(read, csv):
    header = ",".join(["Date", *(f"host{i}" for i in range(1, 25))])
    assert len(read(csv(header, [(day, *loads) for day, loads in DAYS])).series) == 24


@pytest.mark.parametrize(
    ("header", "format"),
    [
        ("Date,Time,TalkDuration", "{t:%Y-%m-%d,%H:%M:%S},0:0{x}:10"),
        ("Date,a,b", "{t:%Y-%m-%d},0:0{x}:10,{t:%H:%M:%S}"),
        ("Date,Start,End", "{t:%Y-%m-%d,%H:%M:%S},{t:%H}:0{x}:30"),
        ("Date,Time", "{t:%Y%m%d,%H:%M:%S}"),
        ("Date,Time,Duration", "4536{day},{t:%H:%M:%S},0:0{x}:10"),
        ("Date,Time,Opened", "{t:%Y-%m-%d,%H:%M:%S},2019-01-1{x}"),
    ],
)
def test_other_columns_do_not_hide_the_time_of_day(read, csv, header, format):
    cells = (format.format(t=t, day=t.day - 9, x=x % 10) for t, x in zip(TIMES, LOADS, strict=True))
    assert_same(read(csv(f"{header},load", zip(cells, LOADS, strict=True))))


def test_a_duration_is_no_time_of_day(read, csv):
    rows = [(f"2024-03-{day}", f"0:0{day % 7}:10", day) for day in range(13, 20)]
    assert read(csv("Date,Avg duration,load", rows)).step == 86_400


EPOCHS = 1_710_288_000 + 3600 * np.arange(48)


@pytest.mark.parametrize(
    "columns",
    [
        {"itemid": [7] * 48, "load": LOADS, "clock": EPOCHS, "ns": LOADS[::-1] * 1000},
        {"load": LOADS, "x": 1000 * EPOCHS},
        {"when": TIMES, "load": LOADS, "x": EPOCHS + LOADS},
        {"when": TIMES, "load": LOADS, "updated": EPOCHS - 99_999 * LOADS},
        {"when": TIMES, "load": LOADS, "x": [f"192.168.100.{x % 256}" for x in LOADS]},
        {"when": TIMES, "load": LOADS, "client_ip": 3_232_235_520 + LOADS, "port": LOADS},
    ],
    ids=",".join,
)
def test_epochs_and_addresses_are_no_loads(read, csv, columns):
    assert_same(read(csv(",".join(columns), zip(*columns.values(), strict=True))))


def test_gigabytes_are_no_epochs(read, csv):
    loads = 1_700_000_000 + 100_000 * LOADS
    assert_array_equal(read(csv("when,x", zip(TIMES, loads, strict=True))).known(), loads)
    assert_array_equal(read(csv("a,x", zip(LOADS, loads, strict=True))).known("x"), loads)


@pytest.mark.parametrize(
    ("slots", "first", "format"), [(1440, 1, '"{:,}"'), (288, 0, "{}"), (48, 1, "{:.1f}")]
)
def test_a_column_for_each_part_of_a_day(read, csv, slots, first, format):
    loads = np.random.default_rng(slots).integers(0, 20, (2, slots))
    numbers = ",".join(map(format.format, range(first, first + slots)))
    text = csv(f"app,function,{numbers}", [("a", "f", *loads[0]), ("a", "g", *loads[1])])
    assert_array_equal(read(text).known("g"), loads[1])
    assert_array_equal(read(text, repeats="sum").days().loads, [loads.sum(axis=0)])
    summed = text + ",".join(map(str, ["Total", "", *loads.sum(axis=0)]))
    assert_array_equal(read(summed, repeats="sum").known(), loads.sum(axis=0))
    dated = csv(f"date,{numbers}", [("2024-03-13", *loads[0]), ("2024-03-14", *loads[1])])
    assert_array_equal(read(dated).days().loads, loads)


@pytest.mark.parametrize("damaged", [0, 700, 1439])
def test_a_damaged_number_in_the_header_loses_only_its_minute(read, csv, damaged):
    loads = np.random.default_rng(0).integers(0, 20, (2, 1440))
    numbers = ",".join("#REF!" if i == damaged else str(i + 1) for i in range(1440))
    trace = read(csv(f"function,{numbers}", [("f", *loads[0]), ("g", *loads[1])]))
    assert_array_equal(trace.known("g"), np.delete(loads[1], damaged))
    minutes = trace.times[~np.isnan(trace.series["g"])] / np.timedelta64(1, "m")
    assert_array_equal(minutes, np.delete(np.arange(1440), damaged))
    assert any("No column is numbered for 1 of" in note for note in trace.notes)


def test_a_stray_quote_does_not_hide_the_header(read, csv):
    loads = np.random.default_rng(0).integers(0, 20, (2, 24))
    hours = ",".join(f"H{hour + 1}" for hour in range(24))
    text = csv(f'"date,{hours}', [("2024-03-13", *loads[0]), ("2024-03-14", *loads[1])])
    assert_array_equal(read(text).days().loads, loads)


@pytest.mark.parametrize("label", ["", "Insgesamt"])
def test_a_row_without_a_time_may_be_the_total(read, refusal, csv, label):
    rows = list(zip(TIMES, LOADS, strict=True))
    assert_same(read(csv("when,load", [*rows, (label, LOADS.sum())])))
    assert "line 50" in refusal(csv("when,load", [*rows, (label, 2 * LOADS.sum())]))
