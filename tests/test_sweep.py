"""sweep on plain functions, whose results NumPy gives: labels, flags, chunks and the folder."""

import json
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import polars as pl
import pytest

from dujax import least_decision, minimize, sweep
from dujax._solver.sealed import sealed

A, B = np.linspace(-1, 4, 11), np.array([1, 2, 3])


def root(a, b):
    return {"root": jnp.sqrt(a) * b, "pair": (a, jnp.stack([a, b * 1.0]))}


def test_a_grid_is_labelled_flagged_and_traced_once(capsys):
    traces = []

    def counted(a, b):
        traces.append(a)
        return root(a, b)

    result = sweep(counted, {"b": B, "a": A}, chunk_size=7, batch_size=3, progress=True)
    assert len(traces) == 1
    assert "33/33" in capsys.readouterr().err
    assert result.outputs == ("root", "pair.0", "pair.1", "flagged")
    assert result["pair.1"].shape == (3, 11, 2)
    np.testing.assert_allclose(result["root"][:, 2:], np.outer(B, np.sqrt(A[2:])))
    np.testing.assert_array_equal(result.flagged, np.tile(A < 0, (3, 1)))
    assert "flagged=6 of 33" in repr(result)
    for frame in (result.to_polars(), result.to_pandas()):
        assert list(frame.columns) == ["b", "a", *result.outputs]
        np.testing.assert_array_equal(frame["b"], np.repeat(B, 11))
        np.testing.assert_array_equal(frame["a"], frame["pair.0"])
        np.testing.assert_array_equal(frame["pair.1"][13], [A[2], 2])


@pytest.mark.parametrize(
    "form", [dict, pl.DataFrame, pd.DataFrame, lambda c: pl.DataFrame(c).to_dicts()]
)
def test_every_form_of_a_list(form):
    result = sweep(lambda a, b: a - b, points=form({"a": [5.0, 7.0, 1.5], "b": [1, 2, 3]}))
    np.testing.assert_array_equal(result["value"], [4, 5, -1.5])


class Line(NamedTuple):
    slope: float
    offset: float


def test_values_may_be_arrays_or_pytrees_and_keep_float32():
    lines = [Line(*np.float32([2, 1])), Line(*np.float32([0, 5]))]
    grid = {"line": lines, "x": np.float32([[1, 2], [3, 4], [5, 6]])}
    result = sweep(lambda line, x: line.slope * x.sum() + line.offset, grid)
    assert result["value"].dtype == np.float32
    np.testing.assert_array_equal(result["value"], [[7, 15, 23], [5, 5, 5]])
    assert result.to_polars().row(2) == (0, [5, 6], 23, False)


def test_a_failed_least_decision_is_flagged_and_its_status_stored(tmp_path):
    def plan(budget):
        return least_decision(lambda x: 5 - x, budget, 0, 3)

    for resumed in (0, 2):
        result = sweep(plan, {"budget": [4.0, 1.0]}, directory=tmp_path)
        assert result.resumed == resumed
        assert result.flagged.tolist() == [False, True]
        for table in (result, result.to_polars(), result.to_pandas()):
            assert list(table["result"]) == ["successful", "unreachable"]


@pytest.mark.parametrize("called_before", [True, False])
def test_a_jitted_function_raises_outside_a_sweep_only(called_before):
    plan = jax.jit(lambda budget: least_decision(lambda x: 5 - x, budget, 0, 3).decision)
    if called_before:
        assert plan(np.float64(4)) == pytest.approx(1)
    assert sweep(plan, {"budget": [4.0, 1.0]}).flagged.tolist() == [False, True]
    # JAX's fast dispatch, from a function's second call on, raises the second kind.
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="within the budget"):
        plan(np.float64(1)).block_until_ready()


def test_a_minimum_is_flagged_by_its_result_and_not_by_its_padding():
    def fit(target):
        return minimize(lambda x: jnp.abs(x - target), 0.0, optax.adam(0.1), max_steps=1000)

    result = sweep(fit, {"target": [2.0, 1e6]})
    assert result.outputs == ("decision", "value", "result", "steps", "rejected", "flagged")
    assert result["decision"][0] == pytest.approx(2)
    assert result["result"].tolist() == ["successful", "step_limit"]
    assert result.flagged.tolist() == [False, True]


def test_the_folder_has_the_layout_of_version_1(tmp_path):
    sweep(lambda a: 2 * a, {"a": [1.0, 2.0, 3.0]}, chunk_size=2, directory=tmp_path)
    names = ["chunk-00000000.parquet", "chunk-00000001.parquet", "sweep.json"]
    assert sorted(path.name for path in tmp_path.iterdir()) == names
    assert pl.read_parquet(tmp_path / names[1]).to_dicts() == [
        {"a": 3, "value": 6, "flagged": False}
    ]
    manifest = json.loads((tmp_path / "sweep.json").read_text())
    assert [len(manifest.pop(digest)) for digest in ("parameters", "function")] == [64, 64]
    assert manifest == {
        "format": "dujax-sweep",
        "version": 1,
        "jax": jax.__version__,
        "shape": [3],
        "chunk_size": 2,
        "outputs": [["value", "float64", [], []], ["flagged", "bool", [], []]],
    }


def test_missing_and_damaged_chunks_are_run_again(tmp_path):
    def run():
        return sweep(root, {"a": A, "b": B}, chunk_size=7, directory=tmp_path)

    whole = run().to_polars()
    files = sorted(tmp_path.glob("*.parquet"))
    assert pl.concat(map(pl.read_parquet, files)).equals(whole)
    files[0].unlink()
    files[1].write_bytes(files[1].read_bytes()[:100])
    files[2].write_bytes(files[3].read_bytes())
    again = run()
    assert again.resumed == 33 - 21
    assert again.to_polars().equals(whole)
    assert run().resumed == 33


def scaled(table, factor=2.0, operation=jnp.sin):
    inner = jax.jit(lambda a: jnp.asarray(table)[a.astype(int)])
    return lambda a: operation(inner(a)) * factor


def test_a_different_sweep_is_refused(tmp_path):
    table = np.arange(5000.0)
    same = {"function": scaled(table), "grid": {"a": A}, "directory": tmp_path}
    sweep(**same)
    assert sweep(**same | {"function": scaled(table.copy()), "batch_size": 2}).resumed == 11
    changes = [
        ("function", {"function": scaled(np.where(table == 2500, 0, table))}),
        ("function", {"function": scaled(table, factor=2 + 1e-15)}),
        ("function", {"function": scaled(table, operation=jnp.cos)}),
        ("parameters", {"grid": {"a": A + 1e-12}}),
        ("parameters", {"grid": {"a": A.astype(np.float32)}}),
        ("chunk_size", {"chunk_size": 4}),
    ]
    for part, change in changes:
        with pytest.raises(ValueError, match=f"different sweep.*{part}"):
            sweep(**same | change)

    manifest = tmp_path / "sweep.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 2}))
    with pytest.raises(ValueError, match="format version 2"):
        sweep(**same)
    manifest.write_text("{")
    with pytest.raises(ValueError, match="damaged"):
        sweep(**same)
    manifest.unlink()
    with pytest.raises(ValueError, match="not empty"):
        sweep(**same)


def test_what_is_sealed_inside_a_search_is_compared_too(tmp_path):
    def searching(operation):
        return lambda a: sealed(operation, a, dtype=a.dtype, lanes=1)

    sweep(searching(lambda x: x**2), {"a": A}, directory=tmp_path)
    assert sweep(searching(lambda x: x**2), {"a": A}, directory=tmp_path).resumed == 11
    with pytest.raises(ValueError, match="differs in its function"):
        sweep(searching(lambda x: x**3), {"a": A}, directory=tmp_path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either `grid`"),
        ({"grid": [1, 2]}, "by name"),
        ({"grid": {"a": []}}, "at least one value"),
        ({"grid": {"a": 1.0}}, "list or array"),
        ({"grid": {"a": ["low", "high"]}}, "real numbers"),
        ({"grid": {"a": [[1], [1, 2]]}}, "one type and shape"),
        ({"grid": {"a": [Line(1, 2), {"x": 1}]}}, "one type and shape"),
        ({"points": {"a": A, "b": B}}, "equally long"),
        ({"points": [{"a": 1}, {"b": 1}]}, "same names"),
        ({"grid": {"value": A}}, "used twice"),
        ({"grid": {"a": A}, "chunk_size": 0}, "positive integer"),
        ({"grid": dict.fromkeys("abc", np.arange(100_000.0))}, "machine's memory"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        sweep(lambda **point: sum(point.values()), **arguments)


def test_integers_that_would_wrap_are_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="too large for int32"):
        sweep(lambda a: a, {"a": [3_000_000_000]})
