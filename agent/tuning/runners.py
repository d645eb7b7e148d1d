"""Two ways to run the tuner's jobs: under a real budget, or on a replay's virtual clock."""

from typing import Protocol

from agent.settings import TuningSettings
from agent.tuning.budget import BURST_S, CpuBudget, MachineWatch
from agent.tuning.jobs import Failure, Job, Result
from agent.tuning.process import TunerProcess

HANG_AFTER_S = 120.0  # of computing, or of sleeping by its own choice, without a heartbeat
EXIT_AFTER_IDLE_S = 240.0  # longer than the gaps between early rounds, to spare torch's start-up

# What a round costs on a 2025 server core. Replay paces rounds by these rather than by measured
# time, so that a seed gives one result however busy the machine is.
_NOMINAL_START_CPU_S, _NOMINAL_ROUND_CPU_S, _NOMINAL_ITERATION_CPU_S = 2.0, 0.6, 0.45


class Runner(Protocol):
    process: TunerProcess
    waiting_because: str | None

    def submit(self, job: Job, now_s: float) -> None: ...

    def poll(self, now_s: float) -> Failure | Result | None:
        """The answer to the job in hand, once. Called often, with or without a job."""

    def cancel(self) -> None:
        """End the process and forget its job."""


class BudgetedRunner:
    """Holds the process to its CPU share by suspending it, so torch's start-up counts too."""

    def __init__(self, settings: TuningSettings, process: TunerProcess) -> None:
        self.process = process
        self.waiting_because: str | None = None
        self._settings = settings
        self._budget, self._machine = CpuBudget(settings.cpu_budget), MachineWatch(settings)
        self._has_job = self._may_run = False
        self._polled_s = self._idle_since_s = self._silent_s = 0.0

    def submit(self, job: Job, now_s: float) -> None:
        self._budget.allows_running(now_s, self.process.cpu_s)
        self.process.submit(job, in_background=True)
        self._has_job, self._polled_s, self._silent_s = True, now_s, 0.0

    def poll(self, now_s: float) -> Failure | Result | None:
        process = self.process
        if not self._has_job:
            if process.running and now_s - self._idle_since_s > EXIT_AFTER_IDLE_S:
                process.end()
            return None
        cpu_before_s, heartbeats = process.cpu_s, process.heartbeats
        process.measure()
        answer = self._over_limit() or process.receive()
        if answer:
            self._has_job, self._idle_since_s, self.waiting_because = False, now_s, None
            return answer
        if process.wants_cpu:
            # At the lowest priority it may wait minutes for a core, and that is no hang.
            self._silent_s += process.cpu_s - cpu_before_s
        elif self._may_run:
            self._silent_s += min(now_s - self._polled_s, 1.0)
        self._silent_s *= process.heartbeats == heartbeats
        self._polled_s = now_s
        self.waiting_because = self._machine.reason_to_wait(now_s, process.cpu_s)
        self._may_run = (
            self._budget.allows_running(now_s, process.cpu_s) and not self.waiting_because
        )
        process.set_suspended(not self._may_run)
        return None

    def _over_limit(self) -> Failure | None:
        if self.process.memory_mb > self._settings.max_memory_mb:
            cause = (
                f"the tuner held {self.process.memory_mb:.0f} MB, over its cap of "
                f"{self._settings.max_memory_mb:g} MB (tuning.max_memory_mb)"
            )
        elif self._silent_s > HANG_AFTER_S:
            cause = f"the tuner hung: no progress in {HANG_AFTER_S:g} s"
        else:
            return None
        self.process.end()
        return Failure(cause=cause)

    def cancel(self) -> None:
        self.process.end()
        self._has_job, self.waiting_because = False, None


class VirtualRunner:
    """Runs a job at once, and holds its answer back for as long as the budget would have."""

    def __init__(self, settings: TuningSettings, process: TunerProcess) -> None:
        self.process = process
        self.waiting_because: str | None = None
        self._share = settings.cpu_budget
        self._answer: Failure | Result | None = None
        self._ready_s = -float("inf")

    def submit(self, job: Job, now_s: float) -> None:
        cost_s = _NOMINAL_ROUND_CPU_S + job.iterations * _NOMINAL_ITERATION_CPU_S
        if now_s - self._ready_s > EXIT_AFTER_IDLE_S:
            cost_s += _NOMINAL_START_CPU_S
        credit_s = min(now_s - self._ready_s, BURST_S)
        self._ready_s = now_s + max(cost_s, cost_s / self._share - credit_s)
        self.process.submit(job, in_background=False)
        self._answer = self.process.receive(wait_s=5 * HANG_AFTER_S)
        self.process.measure()
        if self._answer is None:
            self.process.end()
            self._answer = Failure(cause="the tuner hung")

    def poll(self, now_s: float) -> Failure | Result | None:
        if now_s < self._ready_s:
            return None
        answer, self._answer = self._answer, None
        return answer

    def cancel(self) -> None:
        self.process.end()
        self._answer = None
