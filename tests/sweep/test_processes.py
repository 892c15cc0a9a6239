"""One sweep of searches on one device, on four, in two processes, and after a kill.

Run as a script, this file is the other process.
"""

import functools
import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import polars as pl
import pytest

import dujax
from dujax._sweep.fingerprint import fingerprint
from dujax._sweep.lane import trace_lane
from dujax._sweep.parameters import read_parameters

pytestmark = pytest.mark.slow

LOOPBACK = "127.0.0.1"
# 33 points in chunks of 7, 7, 7, 7 and 5: nothing divides by two or four.
GRID = {"std": np.array([1.0, -1.0, 2.5]), "level": np.linspace(0.1, 0.9, 11)}


def value_at_risk(std, level, mean=3.0):
    """Cantelli's bound, found by a loop that each device must end on its own."""
    return dujax.least_decision(
        lambda x: 1 / (1 + ((x - mean) / std) ** 2), 1 - level, mean, 99 * std
    )


def digest_of_a_solve():
    """It must be the same in every process, or a sweep of solves could never be resumed."""

    def solve(std, level):
        utility, distortion = dujax.utilities.Identity(), dujax.distortions.VaR(level)
        return dujax.worst_case(utility, distortion, dujax.Moments(3.0, std))

    parameters = read_parameters(GRID, None)
    return json.dumps(fingerprint(trace_lane(solve, parameters.first), parameters, 7))


def run(directory=None):
    return dujax.sweep(value_at_risk, GRID, chunk_size=7, directory=directory)


@pytest.fixture(scope="module")
def one_device():
    return run()


@pytest.fixture
def launch(tmp_path):
    processes = []
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1"}
    environment["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # As in this process, to round alike.

    def start(*arguments):
        command = [sys.executable, __file__, str(tmp_path), *map(str, arguments)]
        processes.append(subprocess.Popen(command, env=environment))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


def assert_same(frame, result):
    expected, floats = result.to_polars(), pl.selectors.float()
    assert frame.schema == expected.schema
    assert frame.drop(floats).equals(expected.drop(floats))
    np.testing.assert_allclose(
        frame.select(floats), expected.select(floats), rtol=1e-12, atol=1e-12
    )


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_four_devices_agree_and_a_killed_sweep_resumes(one_device, launch, tmp_path):
    assert launch("four_devices").wait(timeout=600) == -signal.SIGKILL
    assert one_device.flagged.sum() == 11
    assert_same(pl.read_parquet(tmp_path / "four.parquet"), one_device)
    assert (tmp_path / "digest").read_text() == digest_of_a_solve()
    resumed = run(tmp_path / "killed")
    assert resumed.resumed == 14
    assert_same(resumed.to_polars(), one_device)
    assert not list((tmp_path / "killed").glob(".*"))

    def other_mean(std, level):
        return value_at_risk(std, level, mean=3.5)

    with pytest.raises(ValueError, match="differs in its function"):
        dujax.sweep(other_mean, GRID, chunk_size=7, directory=tmp_path / "killed")


@pytest.mark.skipif(sys.platform != "linux", reason="needs Gloo over TCP")
def test_two_processes_agree(one_device, launch, tmp_path):
    with socket.socket() as free:
        free.bind((LOOPBACK, 0))
        port = free.getsockname()[1]
    processes = [launch("two_processes", port, rank) for rank in range(2)]
    assert [process.wait(timeout=600) for process in processes] == [0, 0]
    for rank in range(2):
        assert_same(pl.read_parquet(tmp_path / f"rank{rank}.parquet"), one_device)


def four_devices(folder):
    jax.config.update("jax_num_cpu_devices", 4)
    assert jax.device_count() == 4
    run().to_polars().write_parquet(folder / "four.parquet")
    (folder / "digest").write_text(digest_of_a_solve())

    def die_in_the_third_chunk(descriptor):
        if (folder / "killed" / "chunk-00000001.parquet").exists():
            os.kill(os.getpid(), signal.SIGKILL)

    os.fsync = die_in_the_third_chunk
    run(folder / "killed")


def two_processes(folder, port, rank):
    from jaxlib import _jax

    # JAX has no setting for the address of its CPU collectives, and would take the host's own.
    collectives = _jax.make_gloo_tcp_collectives
    _jax.make_gloo_tcp_collectives = functools.partial(collectives, hostname=LOOPBACK)
    address, rank = f"{LOOPBACK}:{port}", int(rank)
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    assert (jax.device_count(), jax.local_device_count()) == (2, 1)
    run().to_polars().write_parquet(folder / f"rank{rank}.parquet")

    # Only the first process uses its folder, and the second learns from it.
    def square(x):
        return x * x

    own = {"grid": {"x": np.arange(5.0)}, "chunk_size": 3, "directory": folder / str(rank)}
    dujax.sweep(square, **own)
    if rank == 0:
        (folder / "0" / "chunk-00000001.parquet").unlink()
    resumed = dujax.sweep(square, **own)
    assert (resumed.resumed, resumed["value"].tolist()) == (3, [0, 1, 4, 9, 16])
    with pytest.raises(ValueError, match="Process 0" if rank else "different sweep"):
        dujax.sweep(lambda x: -x, **own)
    with pytest.raises(ValueError, match="same function"):
        dujax.sweep(lambda x: x + rank, **own)
    jax.distributed.shutdown()


if __name__ == "__main__":
    globals()[sys.argv[2]](Path(sys.argv[1]), *sys.argv[3:])
