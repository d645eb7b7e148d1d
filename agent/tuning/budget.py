"""How much the tuner may run, and when it should not run at all."""

import psutil

from agent.probe import Probe
from agent.settings import TuningSettings

# Unused time carries over for this long, which lets any five minutes overshoot by 5% at most.
BURST_S = 15.0
_LOAD_WINDOW_S = 5.0


class CpuBudget:
    """A token bucket over CPU seconds."""

    def __init__(self, share: float) -> None:
        self._share = share
        self._credit_s = share * BURST_S
        self._last: tuple[float, float] | None = None

    def allows_running(self, now_s: float, used_cpu_s: float) -> bool:
        """`used_cpu_s` is the running total."""
        then_s, used_then_s = self._last or (now_s, used_cpu_s)
        self._last = now_s, used_cpu_s
        earned_s = self._share * (now_s - then_s) - (used_cpu_s - used_then_s)
        self._credit_s = min(self._credit_s + earned_s, self._share * BURST_S)
        return self._credit_s > 0


class MachineWatch:
    """What cannot be found out is no reason to wait."""

    def __init__(self, settings: TuningSettings) -> None:
        self._settings = settings
        self._battery = Probe("the battery's charge", "tuning goes on whatever it is")
        self._load = Probe("the machine's load", "tuning goes on within its budget")
        self._asked_at_s = -float("inf")
        self._last: tuple[float, float, float] | None = None
        self._reason: str | None = None

    def reason_to_wait(self, now_s: float, tuner_cpu_s: float) -> str | None:
        if now_s - self._asked_at_s >= _LOAD_WINDOW_S:
            self._asked_at_s = now_s
            busy = self._load.read(lambda: self._load_reason(now_s, tuner_cpu_s))
            self._reason = self._battery.read(self._battery_reason) or busy
        return self._reason

    def _load_reason(self, now_s: float, tuner_cpu_s: float) -> str | None:
        times = psutil.cpu_times()
        # Background-priority work, the tuner's included, is no sign that someone needs the CPU.
        busy_s = times.user + times.system
        last, self._last = self._last, (now_s, busy_s, tuner_cpu_s)
        if last is None:
            return None
        then_s, busy_then_s, tuner_then_s = last
        others_s = busy_s - busy_then_s - (0 if psutil.LINUX else tuner_cpu_s - tuner_then_s)
        load = others_s / (now_s - then_s) / (psutil.cpu_count() or 1)
        return "the machine is busy" if min(load, 1) > self._settings.max_machine_load else None

    def _battery_reason(self) -> str | None:
        battery = psutil.sensors_battery()
        if not battery or battery.power_plugged:
            return None
        is_low = battery.percent < self._settings.min_battery_percent
        return f"the battery is at {battery.percent:.0f}%" if is_low else None
