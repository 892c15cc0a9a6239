"""The programs that the commands keep on disk."""

import os
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

from dujax import Law, Moments
from dujax._cli import commands, executables, main, runtime
from dujax._cli.source import Source
from dujax._jax import serialized
from dujax.capacity._programs import prepare, program, run_by

TRACED = []
SOURCE = Source.read()


@program
def two_points(moments):
    TRACED.append(moments)
    levels = moments.mean + moments.std * jnp.array([1.0, -1.0])
    return Law(jnp.full(2, 0.5), levels if moments.lower is None else 2 * levels, "worst")


@pytest.fixture
def folder(tmp_path):
    """JAX's cache, turned on for every program, and the folder of the store inside it."""
    settings = {
        "jax_compilation_cache_dir": str(tmp_path),
        "jax_enable_compilation_cache": True,
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    before = {name: jax.config.values[name] for name in settings}
    apply(settings)
    yield tmp_path / "dujax-programs"
    apply(before)


def apply(settings):
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def run(mean=5.0, source=SOURCE, **more):
    """A new command's answer, and whether it had to trace the program."""
    TRACED.clear()
    with run_by(runtime.stored_programs(source)):
        law = two_points(Moments(mean, 1.0, **more))
    assert law.sense == "worst"
    return np.asarray(law.levels).tolist(), bool(TRACED)


def test_a_second_run_traces_nothing_unless_the_program_differs(folder, monkeypatch):
    assert run() == ([4, 6], True)
    assert run(7.0) == ([6, 8], False)
    assert run(lower=0) == ([8, 12], True)
    monkeypatch.setattr(executables, "_environment", lambda: "another release")
    monkeypatch.setattr(executables, "_MOST_FILES", 2)
    assert run() == ([4, 6], True)
    assert len(list(folder.iterdir())) == 2


def test_two_programs_compile_at_once_and_both_are_stored(folder, monkeypatch):
    both, compile_with, cache_was_on = (
        threading.Barrier(2, timeout=120),
        serialized.compile_with,
        [],
    )

    def compile_together(effort, lowered):
        both.wait()
        cache_was_on.append(jax.config.values["jax_enable_compilation_cache"])
        return compile_with(effort, lowered)

    monkeypatch.setattr(serialized, "compile_with", compile_together)
    TRACED.clear()
    with run_by(runtime.stored_programs(SOURCE)):
        prepare(two_points, Moments(0.0, 1.0))
        assert two_points(Moments(5.0, 1.0, lower=0)).levels.tolist() == [8, 12]
        assert two_points(Moments(5.0, 1.0)).levels.tolist() == [4, 6]
    assert len(TRACED) == 2 and cache_was_on == [False, False]
    assert [run(), run(lower=0)] == [([4, 6], False), ([8, 12], False)]


def test_the_cache_is_off_until_the_last_compilation_ends(folder):
    with serialized.cache_off:
        with serialized.cache_off:
            pass
        assert not jax.config.values["jax_enable_compilation_cache"]
    assert jax.config.values["jax_enable_compilation_cache"]


def test_without_a_store_a_program_is_prepared_under_the_callers_settings():
    traced = []

    @program
    def third(x):
        traced.append(x)
        return x * jnp.asarray(1 / 3, float)

    with jax.enable_x64(False), jax.disable_jit():
        prepare(third, np.zeros(2, np.float32))
        assert len(traced) == 1
        assert third(np.ones(2, np.float32)).dtype == np.float32
    assert len(traced) == 1


def test_each_layout_has_programs_of_its_own(folder, monkeypatch):
    traced = []
    for layout in ("kernels", "plain", "lockstep", "plain"):
        monkeypatch.setenv("DUJAX_LAYOUT", layout)
        traced.append(run()[1])
    assert traced == [True, True, True, False]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda file: file.unlink(),
        lambda file: file.write_bytes(file.read_bytes()[:-9]),
        lambda file: file.write_bytes(file.read_bytes().replace(b"worst", b"wurst")),
        pytest.param(
            lambda file: file.chmod(0o666),
            marks=pytest.mark.skipif(os.name != "posix", reason="needs file modes"),
        ),
    ],
    ids=["deleted", "truncated", "altered", "open to others"],
)
def test_a_spoilt_file_is_made_again(folder, spoil):
    run()
    spoil(*folder.iterdir())
    assert [run(), run()] == [([4, 6], True), ([4, 6], False)]


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_nothing_is_kept_where_others_can_write_or_with_the_cache_off(folder):
    assert runtime.stored_programs(SOURCE) is not None
    folder.chmod(0o777)
    assert runtime.stored_programs(SOURCE) is None
    folder.chmod(0o700)
    apply({"jax_enable_compilation_cache": False})
    assert runtime.stored_programs(SOURCE) is None


@pytest.mark.parametrize("is_undone", [False, True])
def test_an_upgrade_during_a_run_stores_nothing(folder, tmp_path, is_undone):
    (module := tmp_path / "planner.py").write_text("old")
    started = Source.read(tmp_path)
    while module.stat().st_ctime_ns in started.stamps:  # A file system's clock is coarse.
        module.write_text("new")
    if is_undone:
        module.write_text("old")
    assert run(source=started) == ([4, 6], True)
    assert not list(folder.iterdir())
    assert [run(source=Source.read(tmp_path))[1] for _ in range(2)] == [True, False]
    module.write_text("newer")
    assert run(source=Source.read(tmp_path))[1]


def test_a_command_reads_the_source_before_it_imports_the_planner():
    code = """
import sys
from dujax._cli import main, source
source.Source.read = lambda: sys.exit([name for name in sys.modules if "dujax.capacity._" in name])
main(["capacity"])
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert done.stderr == "['dujax.capacity._progress']\n"


def test_a_planner_that_was_imported_earlier_gets_no_store(monkeypatch):
    sources = []
    monkeypatch.setattr(runtime, "configure_jax", lambda **_: None)
    monkeypatch.setattr(runtime, "stored_programs", sources.append)
    monkeypatch.setattr(commands, "run", lambda _: "")
    assert main(["capacity"]) == 0 and sources == [None]


def test_a_jax_without_an_import_runs_without_the_store(folder, monkeypatch):
    monkeypatch.delitem(sys.modules, "dujax._cli.executables")
    monkeypatch.delattr("dujax._jax.serialized")
    monkeypatch.delitem(sys.modules, "dujax._jax.serialized")
    monkeypatch.setitem(sys.modules, "jax.experimental.compilation_cache.compilation_cache", None)
    assert run()[0] == [4, 6] and not folder.exists()


def test_an_xla_without_the_option_still_compiles(folder, monkeypatch):
    monkeypatch.setattr(serialized.compiled, "quick_options", lambda _: {"xla_gone_option": 1})
    assert [run(), run()] == [([4, 6], True), ([4, 6], False)]
