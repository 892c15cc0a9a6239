"""Each refusal's advice, followed, gives the load that it promises."""

from datetime import datetime, timedelta

import pytest
from numpy.testing import assert_allclose

LOADS = [40, 25, 61, 33, 58, 20, 47, 36, 52, 29, 44, 31]
START = datetime(2024, 3, 4)
HOURS = [START + timedelta(hours=hour) for hour in range(len(LOADS))]
HOURLY = list(zip(HOURS, LOADS, strict=True))
UNEVEN = [
    (hour + timedelta(seconds=(977 * x + 131 * k * k) % 3600), x)
    for hour, x in HOURLY
    for k in (1, 2)
]
TWICE = [2 * x for x in LOADS]


def table(header, rows):
    return "\n".join([*filter(None, [header]), *(",".join(map(str, row)) for row in rows)]) + "\n"


def with_load(load):
    """The hourly trace, with another load in its third row."""
    return table("time,load", [*HOURLY[:2], (HOURS[2], load), *HOURLY[3:]])


CLEAN = table("time,load", HOURLY)
NO_THIRD = LOADS[:2] + LOADS[3:]
REPEATED = table("time,load", [(t, x + more) for t, x in HOURLY for more in (1, 0)])
TWO_LABELS = table(
    "time,pod,node,load", [(t, pod, pod.upper() + "n", x) for t, x in HOURLY for pod in "ab"]
)
WITH_LATENCY = table("time,a,b,latency_ms", [(t, x, x, 7 * x) for t, x in HOURLY])
CODES = table("time,status", [(t, 500 if x % 5 == 0 else 200) for t, x in sorted(UNEVEN)])
NEGATIVE = with_load(-9)

# A file, the options with which it is refused, the advice, the options that follow it, the loads.
CASES = {
    "no loads": (
        table("time,path", [(t, "/a") for t, _ in sorted(UNEVEN)]),
        {},
        "count them with --bin",
        {"bin": "1h"},
        [2] * 12,
    ),
    "no header": (
        table("", [(x, 5) for x in LOADS]),
        {},
        "--decimal ,",
        {"decimal": ","},
        [x + 0.5 for x in LOADS],
    ),
    "no counter": (CLEAN, {"kind": "counter"}, "drop --kind counter", {"kind": None}, LOADS),
    "negatives left out": (NEGATIVE, {}, "--negatives unknown", {"negatives": "unknown"}, NO_THIRD),
    "negatives as zero": (
        NEGATIVE,
        {},
        "lowers the mean, zero",
        {"negatives": "zero"},
        [*LOADS[:2], 0, *LOADS[3:]],
    ),
    "a word": (with_load("lots"), {}, "--skip-bad-rows", {"skip_bad_rows": True}, NO_THIRD),
    "repeats added": (REPEATED, {}, "--repeats sum", {"repeats": "sum"}, [x + 1 for x in TWICE]),
    "repeats corrected": (REPEATED, {}, "--repeats last", {"repeats": "last"}, LOADS),
    "repeats as requests": (
        REPEATED,
        {},
        "--kind requests --bin",
        {"kind": "requests", "bin": "1h"},
        [x + 1 for x in TWICE],
    ),
    "labels added": (TWO_LABELS, {}, "--repeats sum", {"repeats": "sum"}, TWICE),
    "labels picked": (TWO_LABELS, {}, "--where", {"where": "pod = 'a'"}, LOADS),
    "uneven requests": (
        table("time,load", sorted(UNEVEN)),
        {},
        "--kind requests --bin",
        {"kind": "requests", "bin": "1h"},
        TWICE,
    ),
    "uneven samples": (
        table("time,load", sorted(UNEVEN)),
        {},
        "--kind samples --bin",
        {"kind": "samples", "bin": "1h"},
        LOADS,
    ),
    "uneven amounts as a rate": (
        table("time,load", sorted(UNEVEN)),
        {"kind": "samples", "bin": "1h", "per": "1m"},
        "--aggregate sum",
        {"aggregate": "sum"},
        [x / 60 for x in TWICE],
    ),
    "a count of samples as a rate": (
        CLEAN,
        {"load": "load", "aggregate": "count", "bin": "2h", "per": "1h"},
        "--kind requests",
        {"kind": "requests"},
        [1] * 6,
    ),
    "the largest request as a rate": (
        table("time,tokens", sorted(UNEVEN)),
        {"kind": "requests", "bin": "1h", "per": "1m", "aggregate": "max"},
        "drop --aggregate",
        {"aggregate": None},
        [x / 60 for x in TWICE],
    ),
    "codes": (CODES, {"bin": "1h"}, "--aggregate count", {"aggregate": "count"}, [2] * 12),
    "a bin between steps": (
        CLEAN,
        {"bin": "90m"},
        "--kind requests",
        {"kind": "requests"},
        [65, 61, 91, 20, 83, 52, 73, 31],
    ),
    "a latency among the columns": (
        WITH_LATENCY,
        {"repeats": "sum"},
        "--load A+B",
        {"load": "a+b"},
        TWICE,
    ),
    "a single time": (table("time,load", HOURLY[:1]), {}, "--bin", {"bin": "1h"}, LOADS[:1]),
    "a rate without times": (
        table("load", [[x] for x in LOADS]),
        {"per": "1m"},
        "their step with --bin",
        {"bin": "1h"},
        [x / 60 for x in LOADS],
    ),
    "a zone without dates": (
        table("minute,load", enumerate(LOADS)),
        {"zone": "UTC"},
        "drop --zone",
        {"zone": None},
        LOADS,
    ),
    "some dates without a zone": (
        table("time,load", [(f"{t}Z" if x % 2 else t, x) for t, x in HOURLY]),
        {},
        "--zone",
        {"zone": "UTC"},
        LOADS,
    ),
    "one name twice": (
        table("time,load,load", [(t, 1, x) for t, x in HOURLY]),
        {"load": "load"},
        "a position",
        {"load": "3"},
        LOADS,
    ),
    "a time and a load, or one number": (
        table("load", enumerate(LOADS)),
        {},
        "--separator ,",
        {"separator": ","},
        LOADS,
    ),
    "bins that are never whole": (
        table("time,requests", HOURLY[:3]),
        {"bin": "6h"},
        "--missing zero",
        {"missing": "zero"},
        [sum(LOADS[:3])],
    ),
    "an uneven counter": (
        table("time,total", [(t, (t - START).seconds) for t, _ in sorted(UNEVEN)]),
        {"kind": "counter"},
        "give its bins with --bin",
        {"bin": "1h"},
        [3600] * 10,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_following_the_advice_gives_the_load(read, refusal, case):
    text, options, advice, cure, loads = CASES[case]
    assert advice in refusal(text, **options)
    assert_allclose(read(text, **options | cure).known(), loads)
