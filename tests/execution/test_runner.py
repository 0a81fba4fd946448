import fractions
import functools
import os
import signal
import subprocess
import sys
import threading
import time
import warnings

import joblib
import numpy as np
import pytest
from joblib.parallel import ThreadingBackend

from skbattery._execution import Runner, _pool

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
with_pool_options = pytest.mark.skipif(
    joblib.__version__.startswith("1.4"), reason="joblib takes these options from 1.5 on"
)


def simulate(function, values, shape=None, on_result=None, **options):
    with Runner(function, ["a"], shape, **options) as runner:
        return runner.run(np.array(values, float)[:, None], range(len(values)), on_result)


def process_ids(runs):
    return {int(run.output) for run in runs}


def meeting(folder, n_workers):
    """A simulator that gives its process id once it has been called by so many processes."""

    def simulator(params):
        (folder / str(os.getpid())).touch()
        for _ in range(3000):
            if len(list(folder.iterdir())) >= n_workers:
                return os.getpid()
            time.sleep(0.02)

    return simulator


def test_runs_carry_their_index_and_parameters_and_a_copy_of_the_output():
    buffer, calls, seen = np.zeros(2), [], []

    def simulator(params):
        calls.append(dict(params))
        buffer[:] = params.pop("a"), params["b"]
        return buffer

    params = np.array([[1.0, 2.0], [3.0, 4.0]])
    with Runner(simulator, ["a", "b"], (2,)) as runner:
        runs = runner.run(params, [7, 5], lambda run: seen.append((run.index, len(calls))))
        assert runner.run(np.empty((0, 2)), []) == []
    params[:] = 0
    assert calls == [{"a": 1.0, "b": 2.0}, {"a": 3.0, "b": 4.0}]
    assert type(calls[0]["a"]) is float
    assert seen == [(7, 1), (5, 2)]
    assert [run.output.tolist() for run in runs] == [[1, 2], [3, 4]]
    assert [run.params.tolist() for run in runs] == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("returned", "shape", "expected"),
    [
        (3, (), 3.0),
        ([3], (), 3.0),
        ([[1], [2]], (2,), [1, 2]),
        (np.float32([1, 2]), (2, 1), [[1], [2]]),
        ([fractions.Fraction(1, 2), 1], (2,), [0.5, 1]),
        ([[1, 2, 3]], None, [[1, 2, 3]]),
    ],
)
def test_accepted_outputs(returned, shape, expected):
    (run,) = simulate(lambda params: returned, [0], shape)
    assert (run.kind, run.reason, run.output.dtype) == (None, None, np.float64)
    assert run.output.tolist() == expected


@pytest.mark.parametrize(
    ("returned", "shape", "kind", "reason"),
    [
        ([1, 2, 3], (5,), "shape", "wrong shape (3,), expected (5,)"),
        (np.zeros((2, 3)), (3, 2), "shape", "wrong shape"),
        (np.zeros((1, 3)), (3,), "shape", "wrong shape"),
        (1.0, (3,), "shape", "wrong shape"),
        (None, None, "shape", "NoneType"),
        ([1, None], (2,), "shape", "real numbers"),
        ("1.5", (), "shape", "str"),
        ({"V": 1}, None, "shape", "dict"),
        ([1j, 1], (2,), "shape", "complex"),
        ([[1], [2, 3]], None, "shape", "real numbers"),
        ([1, np.inf], (2,), "non-finite", "non-finite output"),
        (np.ma.masked_equal([1, 2], 2), (2,), "non-finite", "non-finite output"),
    ],
)
def test_rubbish_is_a_failure(returned, shape, kind, reason):
    (run,) = simulate(lambda params: returned, [0], shape)
    assert (run.output, run.kind) == (None, kind)
    assert reason in run.reason


def test_an_error_keeps_a_short_reason_and_its_traceback():
    def diverging(params):
        raise ValueError("no\nluck " + "x" * 10**6)

    (run,) = simulate(diverging, [0])
    assert run.reason.startswith("ValueError: no luck") and len(run.reason) <= 300
    assert "in diverging" in run.traceback and len(run.traceback) < 30_000


def test_bad_arguments():
    for n_jobs in (0, 1.5, "2"):
        with pytest.raises(ValueError, match="n_jobs must be"):
            Runner(abs, ["a"], (), n_jobs=n_jobs)
    for timeout in (0, -1, np.nan, "5"):
        with pytest.raises(ValueError, match="timeout must be"):
            Runner(abs, ["a"], (), timeout=timeout)
    with pytest.raises(RuntimeError, match="`with` block"):
        Runner(abs, ["a"], ()).run([[1]], [0])
    with Runner(abs, ["a"], ()) as runner, pytest.raises(ValueError, match="2 indices"):
        runner.run([[1]], [0, 1])


@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing"])
def test_results_do_not_depend_on_the_workers(faulty, backend):
    def table(runs):
        return [(r.index, r.kind, r.reason, r.output is None or r.output.tolist()) for r in runs]

    values = [2, -1, 3, -2, -3, -4, 5]
    with joblib.parallel_config(backend=backend):
        assert table(simulate(faulty, values, (2,), n_jobs=2)) == table(
            simulate(faulty, values, (2,))
        )


@posix_only
@pytest.mark.parametrize("n_jobs", [None, 2])
def test_each_fault_costs_only_itself(faulty, running, n_jobs):
    values = [1, 4, -1, -2, -3, -4, 9, -7, -5, 16, -6, 25, -8, 36]
    threads = []
    runs = simulate(
        faulty,
        values,
        (2,),
        lambda run: threads.append(threading.current_thread()),
        n_jobs=n_jobs,
        timeout=0.5,
    )
    assert {run.params[0]: (run.kind, run.reason) for run in runs if run.output is None} == {
        -1: ("error", "ZeroDivisionError: division by zero"),
        -2: ("non-finite", "non-finite output"),
        -3: ("shape", "wrong shape (3,), expected (2,)"),
        -4: ("crash", "SystemExit: 4"),
        -5: ("crash", "worker died (exit code 5)"),
        -6: ("crash", "worker died (exit code -11)"),
        -7: ("timeout", "timeout after 0.5 s"),
        -8: ("timeout", "timeout after 0.5 s"),
    }
    assert [run.output[1] for run in runs if run.kind is None] == [1, 2, 3, 4, 5, 6]
    assert threads == [threading.current_thread()] * len(values)
    called, pids = np.loadtxt(faulty.log).T
    assert sorted(called) == sorted(values)
    assert running(pids) == []


def test_a_result_is_handed_over_while_others_still_run(tmp_path):
    go = tmp_path / "go"

    def simulator(params):
        while params["a"] == 0 and not go.exists():
            time.sleep(0.02)
        return params["a"]

    order = []
    runs = simulate(
        simulator, [0, 1], (), lambda r: order.append(r.index) or go.touch(), n_jobs=2, timeout=60
    )
    assert order == [1, 0]
    assert [run.output for run in runs] == [0, 1]


def test_workers_persist_and_load_the_simulator_once(tmp_path, running):
    meet = meeting(tmp_path, 2)

    class Counting:
        @functools.cached_property
        def calls(self):
            return []

        def __call__(self, params):
            self.calls.append(params)
            return meet(params), len(self.calls)

    with joblib.parallel_config(n_jobs=2), Runner(Counting(), ["a"], (2,)) as runner:
        runs = [run for _ in range(3) for run in runner.run(np.zeros((4, 1)), range(4))]
    pids, calls = np.array([run.output for run in runs]).T
    assert len(set(pids)) == 2 and os.getpid() not in pids
    assert sum(calls[pids == pid].max() for pid in set(pids)) == 12
    assert running(pids) == []


def test_loading_and_building_do_not_count_as_a_time_out():
    class SlowStart:
        def __getstate__(self):
            return {"built": False}

        def __setstate__(self, state):
            time.sleep(0.6)
            self.built = False

        def __call__(self, params):
            if params["a"] < 0:
                raise ValueError("refused before the build")
            time.sleep(params["a"] + (0 if self.built else 0.8))
            self.built = True
            return 1

    runs = simulate(SlowStart(), [-1, 0, 3600, 0, 0], timeout=0.4)
    assert [run.kind for run in runs] == ["error", None, "timeout", None, None]


def test_a_hang_in_the_very_first_call_ends(faulty, monkeypatch):
    monkeypatch.setattr(_pool, "MAX_BUILD_ALLOWANCE", 1.0)
    assert [run.kind for run in simulate(faulty, [-7, 1], timeout=0.2)] == ["timeout", None]


def test_a_worker_killed_between_batches_costs_nothing(running, eventually):
    with Runner(lambda params: os.getpid(), ["a"], (), timeout=60) as runner:
        (pid,) = process_ids(runner.run([[0]], [0]))
        os.kill(pid, signal.SIGTERM)
        eventually(lambda: not running([pid]))
        assert process_ids(runner.run([[0]], [1])) != {pid}


@posix_only
def test_programs_that_a_simulator_starts_end_with_it(tmp_path, running, eventually):
    def simulator(params):
        if (pid := os.fork()) == 0:  # It keeps the worker's pipes open.
            time.sleep(3600)
        (tmp_path / str(pid)).touch()
        os._exit(1)

    assert simulate(simulator, [0], n_jobs=2)[0].kind == "crash"
    (file,) = tmp_path.iterdir()
    eventually(lambda: not running([file.name]))


def test_a_simulator_may_print_read_and_return_a_lot():
    def simulator(params):
        print("solver says hello")
        os.write(1, b"\x80 and so does its C library\n")
        return np.full(300_000, len(sys.stdin.read()) + params["a"])

    assert [run.output.mean() for run in simulate(simulator, [1, 2, 3], n_jobs=2)] == [1, 2, 3]


def test_workers_import_only_what_the_simulator_needs():
    def simulator(params):
        return [name in sys.modules for name in ("skbattery", "joblib", "scipy", "torch")]

    assert not simulate(simulator, [0], n_jobs=2)[0].output.any()


def test_threads_in_workers_are_limited(monkeypatch):
    def threads(**options):
        (run,) = simulate(lambda p: int(os.environ["OPENBLAS_NUM_THREADS"]), [0], **options)
        return run.output

    monkeypatch.setattr(joblib, "cpu_count", lambda: 6)
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    assert (threads(n_jobs=3), threads(n_jobs=-1)) == (2, 1)
    assert "OPENBLAS_NUM_THREADS" not in os.environ
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    assert threads(n_jobs=2) == 1
    with joblib.parallel_config(backend="loky", inner_max_num_threads=2):
        assert threads(n_jobs=2) == 2


def test_a_simulator_that_cannot_be_sent_needs_threads():
    lock = threading.Lock()

    def simulator(params):
        with lock:
            return os.getpid()

    with pytest.raises(TypeError, match="cannot be sent.*n_jobs=1"):
        simulate(simulator, [0, 1], n_jobs=2)
    for backend in ("threading", "sequential"):
        with joblib.parallel_config(backend=backend):
            assert process_ids(simulate(simulator, [0, 1], n_jobs=2)) == {os.getpid()}


@pytest.mark.parametrize(
    ("loader", "message"),
    [((__import__, ("not_installed",)), "not_installed"), ((os._exit, (3,)), "exit code 3")],
)
def test_a_simulator_that_cannot_be_loaded_is_an_error_not_a_failed_run(loader, message):
    class Unloadable:
        def __reduce__(self):
            return loader

    with pytest.raises(RuntimeError, match=f"(?s)could not load.*{message}"):
        simulate(Unloadable(), [0, 1], n_jobs=2)


SCRIPT_WITH_AN_INITIALIZER = """
import os, joblib
from skbattery._execution import Runner

GAIN, OFFSETS = 1, []

def prepare(gain):
    global GAIN
    GAIN = gain
    OFFSETS.append(100)
    os.environ["SOLVER_MODE"] = "20"

class ReadOnLoading:
    def __reduce__(self):
        return os.getenv, ("SOLVER_MODE", "0")

def simulator(params, mode=ReadOnLoading()):
    if params["a"] < 0:
        os._exit(1)
    return GAIN * params["a"] + int(mode) + sum(OFFSETS)

for backend, options in [("loky", {"n_jobs": 2}), ("multiprocessing", {"timeout": 60})]:
    with joblib.parallel_config(backend, initializer=prepare, initargs=(3,)):
        with Runner(simulator, ["a"], (), **options) as runner:
            print(*(run.output for run in runner.run([[1], [-1], [2], [3]], range(4))))
"""


@with_pool_options
def test_an_initializer_prepares_every_worker_once_before_it_loads_the_simulator():
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT_WITH_AN_INITIALIZER], text=True)
    assert printed.splitlines() == ["123.0 None 126.0 129.0"] * 2


@with_pool_options
def test_a_failing_initializer_is_an_error_not_a_failed_run():
    config = joblib.parallel_config("loky", initializer=lambda: 1 / 0)
    with config, pytest.raises(RuntimeError, match="(?s)initializer.*ZeroDivisionError"):
        simulate(lambda params: 0, [0, 1], n_jobs=2)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_shared_memory_keeps_the_simulator_in_this_process(backend):
    seen = []
    with joblib.parallel_config(backend, require="sharedmem"):
        simulate(lambda params: seen.append(params["a"]) or 0, [1, 2, 3], n_jobs=2)
        with pytest.raises(ValueError, match="timeout.*sharedmem"):
            simulate(lambda params: 0, [1], timeout=60)
    assert sorted(seen) == [1, 2, 3]


@with_pool_options
def test_workers_are_replaced_after_maxtasksperchild(running):
    calls = []
    with joblib.parallel_config("multiprocessing", maxtasksperchild=2):
        runs = simulate(
            lambda p: calls.append(p) or [len(calls), os.getpid()], range(5), timeout=60
        )
    counts, pids = np.array([run.output for run in runs]).T
    assert counts.tolist() == [1, 2, 1, 2, 1] and running(pids) == []


def test_another_back_end_gets_the_tasks(faulty):
    class Custom(ThreadingBackend):
        def configure(self, n_jobs=1, parallel=None, **options):
            configured.append(n_jobs)
            return super().configure(n_jobs, parallel, **options)

    configured = []
    with joblib.parallel_config(backend=Custom(), n_jobs=2):
        assert [run.kind for run in simulate(faulty, [1, -1])] == [None, "error"]
        assert [run.kind for run in simulate(faulty, [-5, 1], timeout=60)] == ["crash", None]
    assert configured == [2, 2]


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_nested_use_keeps_to_one_worker_and_still_survives_crashes(backend):
    def fit():
        with Runner(lambda p: os._exit(1) if p["a"] else os.getpid(), ["a"], (), 4) as runner:
            *runs, crash = runner.run([[0]] * 6 + [[1]], range(7))
        return len({int(run.output) for run in runs}), crash.kind

    fits = joblib.Parallel(2, backend=backend)(joblib.delayed(fit)() for _ in range(3))
    assert fits == [(1, "crash")] * 3


@pytest.mark.filterwarnings("error")
def test_an_error_in_on_result_ends_the_batch_and_its_workers(faulty, running):
    def store(run):
        raise OSError("disk full")

    with pytest.raises(OSError, match="disk full"):
        simulate(faulty, [-8, 1, -7, -7, -7], on_result=store, n_jobs=2)
    assert running(np.loadtxt(faulty.log, ndmin=2)[:, 1]) == []


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_keyboard_interrupt_is_not_a_failure(n_jobs):
    def simulator(params):
        raise KeyboardInterrupt

    seen = []
    with pytest.raises(KeyboardInterrupt):
        simulate(simulator, [0, 1], on_result=seen.append, n_jobs=n_jobs)
    assert seen == []


def test_an_exit_asked_for_by_a_signal_is_not_a_failure():
    previous = signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    try:
        with pytest.raises(SystemExit):
            simulate(lambda params: signal.raise_signal(signal.SIGTERM), [0])
    finally:
        signal.signal(signal.SIGTERM, previous)


# No `if __name__ == "__main__"`, as in most scripts of users.
SCRIPT = """
import os, signal, sys
from pathlib import Path
from skbattery._execution import Runner
signal.signal(signal.SIGINT, signal.default_int_handler)
folder = Path(sys.argv[1])
def simulator(params):
    if params["a"]:
        (folder / str(os.getpid())).touch()
        sum(range(10**15))
    return 0
with Runner(simulator, ["a"], (), n_jobs=2) as runner:
    runner.run([[0], [1], [1], [1]], range(4), lambda run: print(run.index, run.kind, flush=True))
"""


@posix_only
@pytest.mark.parametrize("ending", ["ctrl-c", "kill -9", "job scheduler"])
def test_no_worker_outlives_its_parent(tmp_path, running, eventually, ending):
    script, folder = tmp_path / "script.py", tmp_path / "pids"
    script.write_text(SCRIPT)
    folder.mkdir()
    command = [sys.executable, script, folder]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, process_group=0) as parent:
        try:
            assert parent.stdout.readline() == "0 None\n"
            eventually(lambda: len(os.listdir(folder)) == 2)
            if ending == "ctrl-c":
                os.killpg(parent.pid, signal.SIGINT)
            elif ending == "kill -9":
                parent.kill()
            else:
                for pid in os.listdir(folder):
                    os.kill(int(pid), signal.SIGTERM)
                eventually(lambda: not running(os.listdir(folder)))
                parent.terminate()
            assert parent.wait(60) != 0
        finally:
            parent.kill()
        assert parent.stdout.read() == ""  # No run is blamed.
    eventually(lambda: not running(os.listdir(folder)))


def test_a_warning_of_several_workers_comes_once():
    def function(params):
        warnings.warn("The cell is cold.", stacklevel=1)
        return params["a"]

    with (
        pytest.warns(UserWarning, match="is cold") as caught,
        Runner(function, ["a"], (), 2) as runner,
    ):
        runs = runner.run(np.arange(8.0)[:, None], range(8))
    assert len(caught) == 1 and [run.output for run in runs] == list(range(8))
