"""Where sum or mean, the load or the series is in doubt, the data decide, or nothing does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

RANDOM = np.random.default_rng(2)
SECONDS = 900 * np.arange(48)
LOADS = RANDOM.integers(500, 1500, 48)
ARRIVALS = np.sort(RANDOM.uniform(0, 600, 200)).round(3)
SIZES = RANDOM.integers(1, 9000, 200)
MINUTES = (ARRIVALS // 60).astype(int)
NAMES = ["tokens", "token_usage", "rps", "cpu_percent", "x"]


@pytest.mark.parametrize("name", NAMES)
def test_a_log_is_summed_whatever_its_name(read, csv, name):
    log = csv(f"seconds,{name}", zip(ARRIVALS, SIZES, strict=True))
    assert_array_equal(read(log, bin="1m").known(), np.bincount(MINUTES, SIZES))


@pytest.mark.parametrize(
    ("name", "divisor", "other"),
    [("tokens", 1, "4 times lower"), ("x", 1, "4 times lower"), ("rps", 4, "4 times higher")],
)
def test_wider_bins_say_what_the_other_reading_gives(read, csv, name, divisor, other):
    trace = read(csv(f"seconds,{name}", zip(SECONDS, LOADS, strict=True)), bin="1h")
    assert_allclose(trace.known(), LOADS.reshape(-1, 4).sum(axis=1) / divisor)
    assert other in " ".join(trace.notes)


@pytest.mark.parametrize("header", ["token_usage,x", "cpu,requests", "x,assigned_mem"])
def test_wider_bins_of_what_may_be_a_level_are_refused(refusal, csv, header):
    message = refusal(csv(f"seconds,{header}", zip(SECONDS, LOADS, LOADS, strict=True)), bin="1h")
    assert "--aggregate sum" in message and "4 times lower" in message


@pytest.mark.parametrize(("name", "unit"), [("x", " req/s"), ("x", "%"), ("x [MW]", "")])
def test_rates_are_averaged(read, csv, name, unit):
    text = csv(f"seconds,{name}", ((t, f"{x}{unit}") for t, x in zip(SECONDS, LOADS, strict=True)))
    assert_allclose(read(text, bin="1h").known(), LOADS.reshape(-1, 4).mean(axis=1))


@pytest.mark.parametrize(
    ("cells", "loads"),
    [
        (["950", "1.5 K", "2 Mil"], [950, 1500, 2e6]),
        (["4.5 K", "4 K", "5k"], [4500, 4000, 5000]),
        (["950 req/s", "1.02K req/s", "1.5B req/s", "0"], [950, 1020, 1.5e9, 0]),
        (["900 MiB", "1.5 GiB"], [900, 1536]),
        (["900 B/s", "1.5 kB/s", "2MB/s"], [900, 1500, 2e6]),
        (["512Mi", "1Gi"], [2**29, 2**30]),
        (["250m", "2"], [0.25, 2]),
        (["450 ms", "1.5 s", "2 min"], [450, 1500, 120_000]),
        (["$900", "$1.5K"], [900, 1500]),
        (['"1,5 K"', '"2,25"', "undefined"], [1500, 2.25]),
        (["900", "1.2k", "1.2m"], None),
        (["1 MB", "2 Mb"], None),
        (["1 req/s", "2 req/m"], None),
        (["1 MB", "2"], None),
    ],
    ids=str,
)
def test_prefixes_and_units(read, refusal, csv, cells, loads):
    text = csv("seconds,load", enumerate(cells))
    if loads is None:
        assert "mixes the units" in refusal(text, skip_bad_rows=True)
    else:
        assert_allclose(read(text).known(), loads)


def test_a_few_sizes_are_labels(read, csv):
    rows = [(t, size, x) for size in ("7B", "70B") for t, x in zip(SECONDS, LOADS, strict=True)]
    assert list(read(csv("seconds,model,load", rows)).series) == ["70B", "7B"]


@pytest.mark.parametrize("codes", [[200, 404, 503], [200], [0] * 9 + [14]], ids=str)
def test_codes_are_not_summed(read, refusal, csv, codes):
    values = np.resize(codes, 200)
    text = csv("seconds,x", zip(ARRIVALS, values, strict=True))
    assert "--aggregate count" in refusal(text, bin="1m")
    assert_array_equal(read(text, bin="1m", aggregate="count").known(), np.bincount(MINUTES))
    assert_array_equal(read(text, bin="1m", load="x").known(), np.bincount(MINUTES, values))


@pytest.mark.parametrize(
    "rows",
    [
        list(zip(np.cumsum(RANDOM.uniform(30, 90, 48)), LOADS, strict=True)),
        list(zip(ARRIVALS, 500 + 100 * np.sin(ARRIVALS / 50), strict=True)),
    ],
    ids=["paced", "smooth"],
)
def test_uneven_samples_are_not_taken_for_requests(refusal, csv, rows):
    assert "--kind samples" in refusal(csv("seconds,x", rows), bin="5m")


def pods(late=(0, 0)):
    return [
        (t + delay, region, f"p{pod}", x * (pod + 1))
        for t, x in zip(SECONDS, LOADS, strict=True)
        for region in ("eu", "us")
        for pod, delay in enumerate(late)
    ]


@pytest.mark.parametrize("late", [(0, 0), (0, 200)], ids=["together", "staggered"])
def test_pods_are_added_only_when_asked_and_never_averaged(read, refusal, csv, late):
    text = csv("seconds,region,pod,rps", pods(late))
    for options in ({}, {"kind": "samples"}, {"aggregate": "mean"}):
        assert "--repeats sum" in refusal(text, group="region", bin="1h", **options)
    assert "--group 'region,pod'" in refusal(text)
    assert_array_equal(read(text, group="region", repeats="sum").known("eu"), 3 * LOADS)
    hourly = read(text, group="region", bin="1h", aggregate="sum").known("us")
    assert_array_equal(hourly, 3 * LOADS.reshape(-1, 4).sum(axis=1))
    for group in ("region,pod", ["Region", "3"]):
        trace = read(text, group=group)
        assert list(trace.series) == ["eu / p0", "eu / p1", "us / p0", "us / p1"]
        assert_array_equal(trace.known("us / p1"), 2 * LOADS)


def test_shared_times_without_labels_are_refused(refusal, csv):
    text = csv("seconds,rps", ((t, x) for t, _, _, x in pods()))
    for options in ({}, {"kind": "samples"}, {"aggregate": "mean"}):
        assert "--repeats sum" in refusal(text, bin="1h", **options)


def test_a_pod_that_runs_only_at_the_peak_is_not_lost(read, refusal, csv):
    rows = [(t, "a", 10) for t in SECONDS] + [(t, "b", 7) for t in SECONDS[20:25]]
    assert "--repeats sum" in refusal(csv("seconds,pod,x", rows))
    assert read(csv("seconds,pod,x", rows), repeats="sum").known().max() == 17


def test_pods_that_take_turns_get_a_note(read, csv):
    late = RANDOM.uniform(-1, 1, 96)
    text = csv("seconds,pod,x", ((30 * i + late[i], "ab"[i % 2], 5) for i in range(96)))
    assert any("--repeats sum" in note for note in read(text).notes)
    assert read(text, repeats="sum").known()[1:-1].tolist() in ([10] * 46, [10] * 47)


def test_whole_bins(read, refusal, csv):
    text = csv("seconds,x", zip(ARRIVALS, SIZES, strict=True))
    assert "--whole-bins" in read(text, bin="1m").notes[-1]
    trace = read(text, bin="1m", whole_bins=True)
    assert_array_equal(trace.known(), np.bincount(MINUTES, SIZES)[1:-1])
    assert trace.times[0] == np.timedelta64(1, "m")
    assert "no bin" in refusal(text, bin="5m", whole_bins=True)


def readings(reset=30):
    """A counter that gains LOADS[i] before reading i, and starts again just before `reset`."""
    return np.r_[1000 + np.cumsum(LOADS[:reset]), np.cumsum(LOADS[reset:])]


def test_a_counter_gives_its_increase(read, csv):
    rows = list(zip(SECONDS, readings(), strict=True))
    trace = read(csv("seconds,x", rows[::-1]), kind="counter")
    assert_array_equal(trace.known(), LOADS[1:])
    assert trace.times[0] == np.timedelta64(0, "s") and "1 reset" in trace.notes[0]
    hourly = read(csv("seconds,x", rows), kind="counter", bin="1h").known()
    assert_array_equal(hourly, LOADS[1:45].reshape(-1, 4).sum(axis=1))
    assert_array_equal(read(csv("x", zip(readings())), kind="counter").known(), LOADS[1:])
    gapped = read(csv("seconds,x", rows[:9] + rows[10:]), kind="counter").series["x"]
    assert_array_equal(gapped, np.r_[LOADS[1:9], np.nan, np.nan, LOADS[11:]])


def test_counters_are_differenced_before_they_are_added(read, refusal, csv):
    rows = [(t, p, x) for p in (20, 30) for t, x in zip(SECONDS, readings(p), strict=True)]
    text = csv("seconds,pod,x", ((t, f"p{pod}", x) for t, pod, x in rows))
    assert_array_equal(read(text, kind="counter").known("p20"), LOADS[1:])
    assert_array_equal(read(text, kind="counter", repeats="sum").known(), 2 * LOADS[1:])
    unlabelled = csv("seconds,x", ((t, x) for t, _, x in rows))
    assert "--group" in refusal(unlabelled, kind="counter", repeats="sum")


def test_a_counter_read_at_uneven_times(read, refusal, csv):
    text = csv("seconds,x", zip(ARRIVALS, 7 * ARRIVALS, strict=True))
    assert "--bin" in refusal(text, kind="counter")
    assert_allclose(read(text, kind="counter", bin="1m").known(), [420] * 8)


def test_an_unannounced_counter_is_named_and_a_load_is_no_counter(read, refusal, csv):
    text = csv("seconds,x", zip(SECONDS, readings(), strict=True))
    assert "--kind counter" in read(text).notes[0]
    assert "--kind counter" in " ".join(read(text, bin="1h").notes)
    assert "--kind counter" in refusal(text, bin="20m")
    assert "--kind counter" in read(csv("x", zip(readings()))).notes[0]
    assert read(text, kind="samples").notes == ()
    assert "drop --kind counter" in refusal(csv("x", zip(LOADS)), kind="counter")


@pytest.mark.parametrize(("name", "unit"), [("latency", ""), ("x_ms", ""), ("x", " ms")])
def test_latencies_are_not_summed_unasked(read, refusal, csv, name, unit):
    log = csv(f"seconds,{name}", ((t, f"{x}{unit}") for t, x in zip(ARRIVALS, SIZES, strict=True)))
    assert "--aggregate count" in refusal(log, bin="1m")
    assert_array_equal(read(log, bin="1m", aggregate="count").known(), np.bincount(MINUTES))
    assert_array_equal(read(log, bin="1m", load=name).known(), np.bincount(MINUTES, SIZES))


def test_wider_bins_of_latencies_are_means(read, csv):
    text = csv("seconds,response_time_ms", zip(SECONDS, LOADS, strict=True))
    assert_allclose(read(text, bin="1h").known(), LOADS.reshape(-1, 4).mean(axis=1))


@pytest.mark.parametrize("rounding", [1, 10])
def test_a_busy_log_of_equal_requests_stays_one_load(read, csv, rounding):
    seconds = np.sort(np.random.default_rng(9).integers(0, 60, 900)) * rounding
    rows = ((t, ("GET", "PUT")[i % 2], 1) for i, t in enumerate(seconds))
    assert read(csv("seconds,method,x", rows), bin="1h").known().tolist() == [900]


def test_requests_that_are_alike_all_count(read, csv):
    text = csv("seconds,x", zip(np.repeat(np.arange(200), 3), np.repeat(SIZES, 3), strict=True))
    assert read(text, bin="1h").known().tolist() == [3 * SIZES.sum()]
