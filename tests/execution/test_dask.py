import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest

from skbattery._execution import Runner

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@pytest.fixture(scope="module")
def cluster():
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
    ) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as client, joblib.parallel_config(backend="dask"):
        client.wait_for_workers(2, timeout=120)
        yield client


def dask_pids(client):
    return set(client.run(os.getpid).values())


def leftovers(client):
    scheduler = client.cluster.scheduler
    on_workers = client.run(lambda dask_worker: list(dask_worker.plugins)).values()
    names = [*scheduler.plugins, *scheduler.worker_plugins, *sum(on_workers, [])]
    return [name for name in names if name.startswith("skbattery")]


def column(values):
    return np.array(values, float)[:, None]


def test_each_dask_worker_loads_the_simulator_once(client, running):
    class Counting:
        calls = 0

        def __call__(self, params):
            self.calls += 1
            time.sleep(0.05)
            return params["a"] ** 0.5, os.getpid(), os.getppid(), self.calls

    with Runner(Counting(), ["a"], (4,)) as runner:
        runs = [run for _ in range(3) for run in runner.run(column(range(8)), range(8))]
    roots, pids, parents, calls = np.array([run.output for run in runs]).T
    assert roots.tolist() == [a**0.5 for a in range(8)] * 3
    assert set(parents) == dask_pids(client) and len(set(pids)) == 2
    assert sum(calls[pids == pid].max() for pid in set(pids)) == 24
    assert running(pids) == [] and leftovers(client) == []


def test_faults_do_not_reach_the_dask_workers(client, faulty):
    before, values = dask_pids(client), [-1, -2, -5, 4, -6, 9, -4]
    with Runner(faulty, ["a"], (2,), timeout=0.5) as runner:
        while not faulty.log.exists() or len(set(np.loadtxt(faulty.log)[:, 1])) < 2:
            runner.run(column([1] * 4), range(4))
        assert runner.run(column([-8]), [0])[0].kind == "timeout"
        kinds = [run.kind for run in runner.run(column(values), range(7))]
    assert kinds == ["error", "non-finite", "crash", None, "crash", None, "crash"]
    assert sorted(a for a in np.loadtxt(faulty.log)[:, 0] if a != 1) == sorted([-8, *values])
    assert dask_pids(client) == before


def test_one_job_stays_in_this_process(client):
    with Runner(lambda params: os.getpid(), ["a"], (), n_jobs=1) as runner:
        assert runner.run([[0]], [0])[0].output == os.getpid()


def test_a_fit_inside_a_dask_task_keeps_to_its_own_slot(client):
    def fit():
        with Runner(lambda p: [os.getpid(), os.getppid()], ["a"], (2,), n_jobs=-1) as runner:
            outputs = np.array([run.output for run in runner.run([[0]] * 6, range(6))])
        return len(set(outputs[:, 0])), set(outputs[:, 1]) == {os.getpid()}

    assert joblib.Parallel()(joblib.delayed(fit)() for _ in range(3)) == [(1, True)] * 3


def test_an_interrupted_batch_leaves_nothing_on_the_cluster(client, faulty, running, eventually):
    def interrupt(run):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), Runner(faulty, ["a"], (2,)) as runner:
        runner.run(column([1, -7, -7, -7]), range(4), interrupt)
    assert running(np.loadtxt(faulty.log, ndmin=2)[:, 1]) == [] and leftovers(client) == []
    eventually(lambda: not any(client.processing().values()))


FIT = """
import os, sys, time, distributed, joblib
from skbattery._execution import Runner
folder = sys.argv[2]
def simulator(params):
    open(os.path.join(folder, str(os.getpid())), "w").close()
    time.sleep(3600)
with distributed.Client(sys.argv[1]), joblib.parallel_config(backend="dask"):
    with Runner(simulator, ["a"], ()) as runner:
        runner.run([[0]] * 4, range(4))
"""


def test_a_killed_fit_leaves_nothing_on_the_cluster(client, tmp_path, running, eventually):
    with subprocess.Popen([sys.executable, "-c", FIT, client.scheduler.address, tmp_path]) as fit:
        try:
            eventually(lambda: os.listdir(tmp_path))
        finally:
            fit.kill()
    eventually(lambda: not running(os.listdir(tmp_path)) and not leftovers(client))


@pytest.mark.parametrize("ending", ["SIGKILL", "SIGTERM", "restart"])
def test_losing_a_dask_worker_loses_no_result(client, tmp_path, running, eventually, ending):
    marker = tmp_path / "victim"

    def simulator(params):
        if params["a"] == 3 and not marker.exists():
            marker.write_text(f"{os.getpid()} {os.getppid()}")
            if ending != "restart":
                os.kill(os.getppid(), getattr(signal, ending))
            time.sleep(3600)
        return params["a"] ** 2

    def restart_victim():
        eventually(lambda: marker.exists() and marker.read_text())
        victim = int(marker.read_text().split()[1])
        client.restart_workers([a for a, pid in client.run(os.getpid).items() if pid == victim])

    seen = []
    with Runner(simulator, ["a"], ()) as runner, ThreadPoolExecutor(1) as background:
        if ending == "restart":
            background.submit(restart_victim)
        runs = runner.run(column(range(12)), range(12), lambda run: seen.append(run.index))
        assert [run.output for run in runs] == [a**2 for a in range(12)]
        assert sorted(seen) == list(range(12))
        eventually(lambda: not running(marker.read_text().split()))

        client.wait_for_workers(2, timeout=120)  # The replacement gets the simulator too.
        assert [run.output for run in runner.run(column([5] * 8), range(8))] == [25] * 8
