"""A child process that ends with its parent, and takes its own children with it."""

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
import threading

if sys.platform == "win32":

    class _Family:
        """A job object: Windows ends its members when the last handle to it closes."""

        def __init__(self) -> None:
            self._kernel = ctypes.WinDLL("kernel32", use_last_error=True)
            self._kernel.CreateJobObjectW.restype = ctypes.c_void_p
            self._job = ctypes.c_void_p(self._kernel.CreateJobObjectW(None, None))
            # JOBOBJECT_EXTENDED_LIMIT_INFORMATION (class 9), with KILL_ON_JOB_CLOSE in LimitFlags.
            limits = (ctypes.c_uint32 * 36)()
            limits[4] = 0x2000
            if not self._kernel.SetInformationJobObject(self._job, 9, limits, 144):
                raise ctypes.WinError(ctypes.get_last_error())
            self.popen_options: dict = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}

        def adopt(self, process: subprocess.Popen) -> None:
            handle = ctypes.c_void_p(int(vars(process)["_handle"]))
            self._kernel.AssignProcessToJobObject(self._job, handle)

        def kill(self) -> None:
            self._kernel.CloseHandle(self._job)

else:

    class _Family:
        """A process group, led by a shell that kills it when the pipe from this process closes.

        A thread in the worker could not do that while a hung solver holds the interpreter lock.
        The group also keeps the terminal's Ctrl-C from the worker, where it would look like a
        crash.
        """

        def __init__(self) -> None:
            self._guard = subprocess.Popen(
                ["/bin/sh", "-c", "trap '' HUP INT TERM; read line; kill -s KILL 0"],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                process_group=0,
            )
            self.popen_options: dict = {"process_group": self._guard.pid}

        def adopt(self, process: subprocess.Popen) -> None:
            """The process joined the group as it started."""

        def kill(self) -> None:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self._guard.pid, signal.SIGKILL)
            self._guard.communicate()


class TiedProcess:
    """A process with pipes to its standard input and output, tied to the life of this one."""

    def __init__(self, command: list[str], environment: dict[str, str]) -> None:
        self._family = _Family()
        self._lock = threading.Lock()
        self._killed = False
        try:
            self.popen = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=environment,
                **self._family.popen_options,
            )
            self._family.adopt(self.popen)
        except BaseException:
            self._family.kill()
            raise
        assert self.popen.stdin is not None and self.popen.stdout is not None
        self.stdin, self.stdout = self.popen.stdin, self.popen.stdout

    def close_stdin(self) -> None:
        with contextlib.suppress(OSError):
            self.stdin.close()

    def wait(self, seconds: float) -> None:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.popen.wait(max(seconds, 0.0))

    def kill(self) -> int:
        """End the process and all that it started. Returns its exit code."""
        with self._lock:
            if not self._killed:
                self._killed = True
                self._family.kill()
            self.popen.kill()
            self.close_stdin()
            return self.popen.wait()
