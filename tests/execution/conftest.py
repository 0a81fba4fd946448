import time

import pytest


@pytest.fixture
def eventually():
    """Waits for a condition. The limit only keeps a broken test from hanging."""

    def wait(condition):
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline, "the condition never came true"
            time.sleep(0.02)

    return wait


@pytest.fixture
def running():
    """Gives those of some process ids that are still running."""
    psutil = pytest.importorskip("psutil")

    def is_running(pid):
        try:
            return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return lambda pids: [pid for pid in pids if is_running(pid)]


@pytest.fixture
def faulty(tmp_path):
    """A simulator that fails in a new way at each a < 0, and logs its calls in `faulty.log`."""
    log = tmp_path / "calls"

    def simulator(params):
        import ctypes
        import os
        import sys

        a = params["a"]
        with log.open("a") as file:
            file.write(f"{a:g} {os.getpid()}\n")
        faults = {
            -1: lambda: 1 / 0,
            -2: lambda: [a, float("nan")],
            -3: lambda: [1, 2, 3],
            -4: lambda: sys.exit(4),
            -5: lambda: os._exit(5),
            -6: lambda: ctypes.string_at(0),
            -7: lambda: time.sleep(3600),
            -8: lambda: sum(range(10**15)),  # Holds the interpreter lock.
        }
        return faults.get(a, lambda: [a, a**0.5])()

    simulator.log = log
    return simulator
