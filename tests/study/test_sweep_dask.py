"""Sweeps on real Dask processes, all on the loopback address."""

import json
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

import pp_bess_mpc as bess
from tests.support.studies import write_study

distributed = pytest.importorskip("distributed")

VARY = {"batteries.bus": ["Middle", "End", "Nowhere"], "controller.forecast.seed": [0, 1]}
GATED = """
import os, pathlib, time
import pp_bess_mpc as bess

def Gated():
    \"""On a worker, says which process has a case, and holds it until the gate opens.\"""
    if gate := os.environ.get("GATE"):
        pathlib.Path(gate, f"busy-{os.getpid()}").touch()
        while not pathlib.Path(gate, "open").exists():
            time.sleep(0.05)
    return bess.Wear(0.01)
"""


@pytest.fixture
def study(tmp_path):
    objective = {"losses": 1, "custom": {"file": "gated.py", "term": "Gated"}}
    changes = {"period.end": 2, "controller.forecast": "noisy", "controller.objective": objective}
    return write_study(tmp_path / "study", changes | {"batteries.0.soc_percent": 5}, {"gated.py": GATED})


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def assert_same(table, other):
    pd.testing.assert_frame_equal(
        *(one.drop(columns="controller_ms_median") for one in (table, other)), check_exact=True
    )


@pytest.fixture
def cluster(tmp_path):
    """The scheduler's address, the two workers, and the folder that they run in."""
    folder, processes = tmp_path / "elsewhere", []
    folder.mkdir()

    def start(*arguments):
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        environment = {**os.environ, "GATE": str(folder), "TMPDIR": str(folder)}
        command = [sys.executable, "-m", "dask", *arguments, *local]
        processes.append(subprocess.Popen(command, cwd=folder, env=environment, stderr=subprocess.DEVNULL))

    try:
        file = folder / "scheduler.json"
        start("scheduler", "--port", "0", "--scheduler-file", file.name)
        wait_for(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        address = json.loads(file.read_text())["address"]
        for _ in range(2):
            start("worker", address, "--nthreads", "1", "--no-nanny")
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=180)
        yield address, processes[1:], folder
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_a_cluster_matches_the_serial_run_even_if_a_worker_is_killed(study, cluster):
    address, workers, folder = cluster
    serial = bess.sweep(study, VARY, workers=1)
    assert serial.status.tolist() == ["done"] * 4 + ["failed"] * 2 and serial.cost.nunique() == 4
    with ThreadPoolExecutor(1) as thread:
        try:
            running = thread.submit(bess.sweep, study, VARY, scheduler=address)
            wait_for(lambda: running.done() or all((folder / f"busy-{one.pid}").exists() for one in workers))
            # From here on, the workers can only have the files from the client.
            moved = study.parent.rename(study.parent.with_name("moved"))
            workers[0].kill()
        finally:
            (folder / "open").touch()
        assert_same(running.result(), serial)
    moved.rename(study.parent)
    assert_same(bess.sweep(study, VARY, scheduler=address), serial)


@pytest.mark.slow
def test_local_processes_work_from_a_script_without_a_main_guard(study, tmp_path):
    vary = {"batteries.bus": [1, 2]}
    script = f"import pp_bess_mpc as bess\nprint('once')\nbess.sweep('study', {vary}, workers=2).to_pickle('table.pkl')"
    (tmp_path / "script.py").write_text(script)
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stdout) == (0, "once\n"), done.stderr
    assert_same(pd.read_pickle(tmp_path / "table.pkl"), bess.sweep(study, vary, workers=1))


def test_a_scheduler_that_does_not_answer_is_named(study):
    import dask

    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "200ms"}):
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(bess.BessError, match="No Dask scheduler answers"):
            bess.sweep(study, VARY, scheduler=f"127.0.0.1:{deaf.getsockname()[1]}")
