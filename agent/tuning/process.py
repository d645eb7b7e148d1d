"""Starting, watching, suspending and ending the tuner process."""

import contextlib
import os
import select
import signal
import subprocess
import sys
import time
from collections.abc import Sequence

import psutil
from pydantic import TypeAdapter

from agent.probe import Probe
from agent.tuning.jobs import Failure, Job, Result

# -P keeps an agent.py in the working folder from shadowing the package.
WORKER_COMMAND = (sys.executable, "-P", "-m", "agent.tuning.worker")
_LOWEST_PRIORITY = 19
_ANSWER: TypeAdapter[Failure | Result] = TypeAdapter(Failure | Result)


class TunerProcess:
    """Started by the first job, and again after it has ended. For use from one thread."""

    def __init__(self, command: Sequence[str] = WORKER_COMMAND) -> None:
        self._command = command
        self._child: subprocess.Popen[bytes] | None = None
        self._received = b""
        self._ended_cpu_s = self._running_cpu_s = 0.0
        self._suspended = False
        self._use = Probe("the tuner's use of CPU and memory", "all its running time counts as CPU")
        self._priority = Probe("the tuner's priority", "it still keeps to its budget")
        self._measured_at_s, self._threads = 0.0, 1
        self.memory_mb = 0.0
        self.wants_cpu = False  # it is running, or waiting for a core
        self.heartbeats = 0

    @property
    def running(self) -> bool:
        return self._child is not None

    @property
    def cpu_s(self) -> float:
        """Of every tuner so far and its children, start-up included, as of the last `measure`."""
        return self._ended_cpu_s + self._running_cpu_s

    def submit(self, job: Job, *, in_background: bool) -> None:
        """In the background it yields to all other work, so nobody should be waiting for it."""
        if self._child and self._child.poll() is not None:
            self.end()
        if self._child is None:
            threads = dict.fromkeys(
                ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"),
                str(job.settings.threads),
            )
            # torch makes a folder for compiled code in /tmp unless it is given one. It stays empty.
            cache = {"TORCHINDUCTOR_CACHE_DIR": str(job.store.parent)}
            # In its own group it is spared the terminal's Ctrl-C, and should the daemon die while
            # it is suspended, the kernel ends it.
            self._child = subprocess.Popen(
                self._command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | threads | cache,
                process_group=0,
            )
            if in_background:
                pid = self._child.pid
                self._priority.read(lambda: os.setpriority(os.PRIO_PROCESS, pid, _LOWEST_PRIORITY))
        self._measured_at_s, self._threads = time.monotonic(), job.settings.threads
        assert self._child.stdin
        with contextlib.suppress(BrokenPipeError):  # `receive` reports its death
            self._child.stdin.write(job.model_dump_json().encode() + b"\n")
            self._child.stdin.flush()

    def receive(self, wait_s: float = 0.0) -> Failure | Result | None:
        """The job's answer, if it comes before `wait_s` pass in silence."""
        assert self._child and self._child.stdout
        while select.select([self._child.stdout], [], [], wait_s)[0]:
            chunk = os.read(self._child.stdout.fileno(), 65_536)
            if not chunk:
                return Failure(cause=f"the tuner process ended with status {self.end()}")
            self.heartbeats += 1
            self._received = (self._received + chunk).lstrip(b"\n")
            if self._received.endswith(b"\n"):
                answer, self._received = self._received, b""
                return _ANSWER.validate_json(answer)
        return None

    def measure(self) -> None:
        if self._child is None:
            return
        then_s, self._measured_at_s = self._measured_at_s, time.monotonic()
        self.wants_cpu = False
        if not self._use.read(self._ask_system) and not self._suspended:
            self._running_cpu_s += (self._measured_at_s - then_s) * self._threads

    def _ask_system(self) -> bool:
        """False if the process lives but is hidden from us."""
        assert self._child
        try:
            root = psutil.Process(self._child.pid)
            tree = [root, *root.children(recursive=True)]
            cpu_s = sum(sum(member.cpu_times()[:4]) for member in tree)
            self._running_cpu_s = max(self._running_cpu_s, cpu_s)
            self.memory_mb = sum(member.memory_info().rss for member in tree) / 1e6
            self.wants_cpu = root.status() == psutil.STATUS_RUNNING
        except psutil.NoSuchProcess:
            return self._child.poll() is not None
        return True

    def set_suspended(self, suspended: bool) -> None:
        if self._child and suspended != self._suspended:
            self._signal(signal.SIGSTOP if suspended else signal.SIGCONT)
            self._suspended = suspended

    def end(self) -> int | None:
        """It holds nothing unsaved that matters, and writes atomically, so it is simply killed."""
        if self._child is None:
            return None
        self.measure()
        self._signal(signal.SIGKILL)
        with contextlib.suppress(BrokenPipeError), self._child as child:
            self._child = None
        self._ended_cpu_s, self._running_cpu_s = self.cpu_s, 0.0
        self._received, self._suspended, self.memory_mb = b"", False, 0.0
        return child.wait()

    def _signal(self, number: signal.Signals) -> None:
        assert self._child
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self._child.pid, number)
