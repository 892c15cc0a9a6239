"""JSON, JSON Lines and access logs, with synthetic loads in the layouts that tools document."""

import gzip
import json
from datetime import UTC, datetime

import numpy as np
import pytest
from numpy.testing import assert_array_equal

LOADS = np.random.default_rng(3).integers(500, 1500, 24).tolist()
EPOCHS = [1_709_510_400 + 3600 * hour for hour in range(24)]
DATES = [datetime.fromtimestamp(epoch, UTC).isoformat() for epoch in EPOCHS]
RECORDS = [{"time": t, "load": x} for t, x in zip(DATES, LOADS, strict=True)]


def pairs(*columns):
    return list(zip(*columns, strict=True))


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def prometheus(*series):
    result = [{"metric": labels, "values": pairs(EPOCHS, map(str, x))} for labels, x in series]
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}})


def cloudwatch(label, part, status="Complete"):
    points = {"Timestamps": DATES[part][::-1], "Values": LOADS[part][::-1]}
    return {"Id": f"m{len(label)}", "Label": label, **points, "StatusCode": status}


DOCUMENTS = {
    "records": json.dumps(RECORDS),
    "records in a row": "\n".join(json.dumps(record, indent=1) for record in RECORDS),
    "columns": json.dumps({"t": EPOCHS, "load": LOADS}),
    "titled rows": json.dumps({"columns": ["time", "load"], "data": pairs(DATES, LOADS)}),
    "value first": json.dumps([{"target": "a", "datapoints": pairs(LOADS, EPOCHS)}]),
    "wrapped records": json.dumps({"Label": "x", "Period": 3600, "Datapoints": RECORDS[::-1]}),
    "prometheus": prometheus(({"job": "api", "code": "200"}, LOADS)),
    "cloudwatch in pages": json.dumps(
        {
            "MetricDataResults": [
                cloudwatch("a", slice(9, 24), "PartialData"),
                cloudwatch("a", slice(9)),
            ]
        },
        indent=4,
    ),
    "lines": lines(RECORDS),
    "nested lines": lines({"a": {"b": record}, "ids": [1, 2]} for record in RECORDS),
    "untidy lines": lines(
        record | {"load": str(record["load"]), "x": {"y": "z"}} if i % 2 else record | {"x": np.nan}
        for i, record in enumerate(RECORDS)
    ),
}
SAVINGS = {
    "plain": str.encode,
    "utf-16, crlf, gzip": lambda text: gzip.compress(text.replace("\n", "\r\n").encode("utf-16")),
    "fenced": lambda text: f"\ufeff```json\n// a remark\n{text}\n\n```\n",
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("name", DOCUMENTS)
def test_every_layout_gives_the_same_series(read, name, saving):
    trace = read(SAVINGS[saving](DOCUMENTS[name]))
    assert_array_equal(trace.known(), LOADS)
    assert_array_equal(trace.times, np.array(EPOCHS, "M8[s]"))


def test_labels_tell_series_apart_and_are_never_loads(read, refusal):
    labels = [{"job": "api", "code": code, "pod": pod} for code in ("200", "500") for pod in "ab"]
    text = prometheus(*((label, LOADS) for label in labels))
    assert list(read(text).series) == ["200 / a", "200 / b", "500 / a", "500 / b"]
    assert_array_equal(read(text, repeats="sum").known(), 4 * np.array(LOADS))
    assert "--repeats sum" in refusal(text, group="pod")
    assert_array_equal(read(text, group="pod", where="code = '200'").known("b"), LOADS)


def test_series_at_uneven_times_are_averaged_apart_and_then_added(read):
    series = {"a": ([0, 7, 31, 70], 10), "b": ([3, 65, 66, 100], 5)}
    text = json.dumps(
        [{"pod": pod, "at": [[EPOCHS[0] + t, x] for t in ts]} for pod, (ts, x) in series.items()]
    )
    assert read(text, kind="samples", bin="1m", repeats="sum").known().tolist() == [15, 15]


def test_a_point_in_json_is_a_decimal_mark(read):
    loads = [1.125, 2] * 12
    assert read(prometheus(({}, loads))).known().tolist() == loads
    assert read(lines({"load": str(x)} for x in loads)).known().tolist() == loads


def test_a_series_on_each_line(read):
    text = lines({"job": job, "values": LOADS, "timestamps": EPOCHS} for job in "ab")
    assert {name: x.tolist() for name, x in read(text).series.items()} == {"a": LOADS, "b": LOADS}


def test_a_field_that_appears_late_is_kept(read):
    records = [{"t": t, "a": 1} | ({"b": 0.5} if t > 2990 else {}) for t in range(3000)]
    assert read(lines(records)).known("b").tolist() == [0.5] * 9


def test_an_export_that_was_cut_off_says_so(read):
    text = json.dumps({"MetricDataResults": [cloudwatch("a", slice(24))], "NextToken": "x"})
    assert "incomplete" in read(text).notes[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (prometheus(), "no rows"),
        ('{"status": "error", "error": "too many points"}', "too many points"),
        ('{"result": [{"value": [1709510400, "1"]}, {"value": [1709510400, "2"]}]}', "--load"),
        (DOCUMENTS["records"][:-9], "cut short on line 1"),
        (lines(RECORDS)[:-9], "line 24"),
        ("[" * 100_000, "nested too deeply"),
        ("{}\n{}\n", "record"),
    ],
    ids=lambda value: value[:20],
)
def test_json_without_a_trace(refusal, text, cause):
    assert cause in refusal(text)


def test_a_damaged_line_can_be_skipped(read):
    trace = read(lines(RECORDS)[:-9], skip_bad_rows=True)
    assert trace.known().tolist() == LOADS[:-1] and "line 24" in trace.notes[0]


REQUESTS = [
    '::1 - - [04/Mar/2024:10:00:02 -0700] "GET /a?q=\\"1,2\\" HTTP/1.1" 200 30',
    '192.0.2.1 - user [04/Mar/2024:10:00:40 -0700] "POST /b HTTP/2.0" 304 -',
    '192.0.2.2 - - [04/Mar/2024:10:02:01 -0700] "\\x16\\x03" 400 5',
    '192.0.2.1 - - [04/Mar/2024:10:02:01 -0700] "GET /a HTTP/1.1" 200 7',
]


@pytest.mark.parametrize(
    "format", ["{}", '{} "-" "demo/1.0 (X11; a, b)"', 'example.test:80 {} "-" "demo" 0.012']
)
def test_access_logs(read, format):
    text = "\n".join(map(format.format, REQUESTS))
    trace = read(text, bin="1m")
    assert trace.known().tolist() == [2, 0, 2]
    assert trace.times[0] == np.datetime64("2024-03-04T10:00")
    assert read(text, bin="1m", load="bytes").known().tolist() == [30, 0, 12]
    assert read(text, where="status = 200 AND path LIKE '/a%'").known().tolist() == [2]
    assert list(read(text, group="host").series) == ["192.0.2.1", "192.0.2.2", "::1"]


def test_a_foreign_line_in_an_access_log_is_reported(read, refusal):
    text = "\n".join([*REQUESTS, "restarting", *REQUESTS])
    assert "line 5 has 'restarting'" in refusal(text, load="bytes")
    assert read(text, skip_bad_rows=True).known().tolist() == [8]


def test_a_user_name_may_hold_spaces(read):
    text = "\n".join(REQUESTS).replace("- user", "- Ann van Dam")
    assert list(read(text, group="host").series) == ["192.0.2.1", "192.0.2.2", "::1"]
    assert read(text, where="\"user\" = 'Ann van Dam'").known().tolist() == [1]


@pytest.mark.parametrize("gap", [" ", "\t"])
def test_extended_logs_follow_each_fields_line_and_are_in_utc(read, refusal, gap):
    text = "\n".join(
        [
            "#Version: 1.0",
            "#Fields: date time c-ip sc-bytes",
            gap.join(["2024-03-04", "23:00:02", "192.0.2.1", "30"]),
            gap.join(["2024-03-04", "23:00:40", "192.0.2.1", "-"]),
            "#Date: 2024-03-04 23:01:00",
            "#Fields: date time cs(User-Agent) sc-bytes c-ip",
            gap.join(["2024-03-04", "23:02:01", '"a b"', "5", "192.0.2.2"]),
        ]
    )
    assert read(text, bin="1m").known().tolist() == [2, 0, 1]
    trace = read(text, bin="1m", load="sc-bytes", zone="Europe/Paris")
    assert trace.known().tolist() == [30, 0, 5]
    assert trace.times[0] == np.datetime64("2024-03-05T00:00")
    assert read("\0\0" + text.replace("30", "\0" + "30"), bin="1m").known().tolist() == [2, 0, 1]
    assert "line 8" in refusal(text + "\nrestarting")


def frame(name, loads, **labels):
    fields = [{"name": "Time", "type": "time"}, {"name": name, "type": "number", "labels": labels}]
    return {"schema": {"fields": fields}, "data": {"values": [[1000 * t for t in EPOCHS], loads]}}


def test_grafanas_frames_of_every_query_are_read(read):
    def answer(**queries):
        return json.dumps({"results": {k: {"frames": frames} for k, frames in queries.items()}})

    assert read(answer(A=[frame("rps", LOADS)])).known("rps").tolist() == LOADS
    a, b, c = (frame("Value", LOADS, pod=pod) for pod in "abc")
    assert list(read(answer(A=[a, b], B=[c])).series) == ["a", "b", "c"]
    for second in ([b, c], [frame("x", LOADS), frame("y", LOADS)]):
        assert_array_equal(
            read(answer(A=[a], B=second), repeats="sum").known(), 3 * np.array(LOADS)
        )


def test_a_frames_first_time_is_named_if_it_has_no_value(refusal):
    answer = json.dumps({"results": {"A": {"frames": [frame("rps", LOADS)]}}})
    assert "row 1 has 'n/a'" in refusal(answer.replace(str(1000 * EPOCHS[0]), '"n/a"'))


def test_influxdbs_tables_are_series_and_their_numbers_no_loads(read, csv):
    def table(number, host):
        annotations = (
            "#group,false,false,false,false,true\n"
            "#datatype,string,long,dateTime:RFC3339,double,string\n"
            "#default,_result,,,,\n"
        )
        rows = [("", "", number, t, x, host) for t, x in pairs(DATES, LOADS)]
        return annotations + csv(",result,table,_time,_value,host", rows)

    assert read(table(0, "a")).known().tolist() == LOADS
    both = table(0, "a") + "\n" + table(1, "b")
    assert list(read(both).series) == ["a", "b"]
    assert_array_equal(read(both, repeats="sum").known(), 2 * np.array(LOADS))


@pytest.mark.parametrize("dump", [json.dumps, lines])
def test_json_in_a_code_page_with_backslashes_asks_for_its_encoding(read, refusal, dump):
    text = dump([record | {"host": "name"} for record in RECORDS]).replace("name", "表示")
    assert "not UTF-8: name its encoding with --encoding" in refusal(text.encode("cp932"))
    assert read(text.encode("cp932"), encoding="cp932").known().tolist() == LOADS


def test_series_under_their_own_keys_are_all_read(read):
    text = json.dumps({"api": pairs(EPOCHS, LOADS), "web": pairs(EPOCHS[:9], LOADS[:9])})
    assert {k: len(read(text).known(k)) for k in read(text).series} == {"api": 24, "web": 9}


def page(part, status="Complete", **fields):
    return {"MetricDataResults": [cloudwatch("a", part, status)], "Messages": [], **fields}


MESSAGE = [{"Code": "MaxMetricsExceeded", "Value": "Too many"}]
EMPTY = cloudwatch("other", slice(0), "Forbidden")


@pytest.mark.parametrize(
    ("pages", "said"),
    [
        ([page(slice(24), "PartialData")], "PartialData"),
        ([page(slice(12), "InternalError"), page(slice(12, 24))], "InternalError"),
        ([{"MetricDataResults": [EMPTY, cloudwatch("a", slice(24))]}], "'other' is 'Forbidden'"),
        ([page(slice(12), Messages=MESSAGE), page(slice(12, 24))], "Too many"),
        ([{"MetricDataResults": [cloudwatch("a", slice(24)) | {"Messages": MESSAGE}]}], "Too many"),
        ([page(slice(13), isPartial=True), page(slice(12, 24), isPartial=False)], "isPartial"),
        ([page(slice(12), warnings=["a store is down"]), page(slice(12, 24))], "a store is down"),
        ([page(slice(12), "PartialData", NextToken="x"), page(slice(12, 24))], None),
    ],
)
def test_a_warning_on_any_page_is_a_note(read, pages, said):
    for text in (lines(pages), json.dumps(pages)):
        trace = read(text)
        assert trace.known().tolist() == LOADS
        warnings = [note for note in trace.notes if "incomplete" in note]
        assert said in warnings[0] if said else not warnings


def test_a_records_error_is_not_the_exports(read):
    assert (
        read(json.dumps([record | {"error": True} for record in RECORDS]), load="load").notes == ()
    )
