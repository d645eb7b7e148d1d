import sys
import time
from functools import partial
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import torch
from support import Rig, wait_for_tuner

from agent.client import messages
from agent.settings import TuningSettings
from agent.tuning import device, learner, runners
from agent.tuning.budget import CpuBudget, MachineWatch
from agent.tuning.process import TunerProcess

SPINS = "while True: pass"
HANGS = "import time; time.sleep(600)"
# The memory is held by a child, to show that the whole tree is measured.
HOARDS = (
    "import subprocess, sys; subprocess.run([sys.executable, '-c', "
    "'import time; held = b\"x\" * 200_000_000; time.sleep(600)'])"
)


@pytest.fixture(autouse=True)
def quiet_machine(monkeypatch):
    machine = SimpleNamespace(battery=None, busy_s=0.0)
    monkeypatch.setattr(psutil, "sensors_battery", lambda: machine.battery)
    monkeypatch.setattr(psutil, "cpu_times", lambda: SimpleNamespace(user=machine.busy_s, system=0))
    return machine


def budgeted(tmp_path, script=None, **flags):
    """A daemon under the real budget; `script` stands in for the tuner."""

    def make_runner(settings, process):
        return runners.BudgetedRunner(
            settings, TunerProcess([sys.executable, "-c", script]) if script else process
        )

    return Rig(tmp_path, make_runner, **{"tuning__mode": "otpv", "tuning__cpu_budget": 1, **flags})


def tick_until(rig, condition, step_s=0.02):
    def tick():
        rig.now_s += step_s
        rig.daemon.tuning.tick(rig.now_s)
        return condition(rig.client.status().tuner)

    wait_for_tuner(tick)
    return rig.client.status().tuner


def descendants():
    """Without the helpers that multiprocessing may have left from other tests."""
    everyone = psutil.Process().children(recursive=True)
    return [each for each in everyone if "multiprocessing" not in " ".join(each.cmdline())]


def tuner_process():
    (child,) = descendants()
    return child


@pytest.mark.parametrize("share", [0.01, 0.05, 0.5])
def test_any_five_minutes_stay_within_a_tenth_of_the_share(share):
    budget, tick_s, used_s = CpuBudget(share), 0.05, [0.0]
    for tick in range(30_000):
        wants_to_run = not 100 < tick * tick_s < 700  # a long rest must not be saved up
        allowed = budget.allows_running(tick * tick_s, used_s[-1])
        used_s.append(used_s[-1] + tick_s * (allowed and wants_to_run))
    shares = (np.array(used_s[6000:]) - used_s[:-6000]) / 300
    assert shares.max() < 1.1 * share
    assert shares[-1] > 0.9 * share


def test_a_tuner_over_its_share_is_suspended_at_the_lowest_priority_and_later_resumed(tmp_path):
    with budgeted(tmp_path, SPINS, tuning__cpu_budget=0.01) as rig:
        rig.watch(8)
        child = tuner_process()
        tuner = tick_until(rig, lambda _: child.status() == psutil.STATUS_STOPPED, step_s=0)
        assert (child.nice(), tuner.cpu_s >= 0.15) == (19, True)
        tick_until(rig, lambda _: child.status() == psutil.STATUS_RUNNING, step_s=5)
    assert not child.is_running()


@pytest.mark.slow
def test_a_tuner_past_its_memory_cap_is_stopped_and_the_cause_reported(tmp_path):
    with budgeted(tmp_path, HOARDS, tuning__max_memory_mb=150) as rig:
        rig.watch(8)
        tuner = tick_until(rig, lambda tuner: tuner.failures)
        assert "over its cap of 150 MB" in tuner.last_failure
        assert not descendants()


@pytest.mark.slow
def test_a_hung_tuner_is_restarted_with_growing_back_off(tmp_path, monkeypatch):
    def has_failed(count, tuner):
        # The clock stands still while a new process starts, since that is no part of its hang.
        wait_for_tuner(
            lambda: all(each.status() == psutil.STATUS_SLEEPING for each in descendants()),
            timeout_s=30,
        )
        return tuner.failures == count

    monkeypatch.setattr(runners, "HANG_AFTER_S", 2)
    with budgeted(tmp_path, HANGS) as rig:
        rig.watch(8)
        failed_at_s = []
        for count in (1, 2, 3):
            tuner = tick_until(rig, partial(has_failed, count), step_s=1)
            failed_at_s.append(rig.now_s)
    assert "hung" in tuner.last_failure
    assert np.diff(failed_at_s).tolist() == pytest.approx([5 + 4, 10 + 4], abs=1)


@pytest.mark.slow
def test_a_tuner_that_waits_for_a_core_is_hung_only_once_it_has_computed_for_long(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(runners, "HANG_AFTER_S", 1)
    with budgeted(tmp_path, SPINS) as rig:
        rig.watch(8)
        child = tuner_process()
        wait_for_tuner(lambda: child.cpu_times().user > 0.1, timeout_s=30)
        # The daemon's clock leaps ahead of the CPU time that the tuner gets, as on a busy machine.
        tuner = tick_until(rig, lambda tuner: tuner.failures, step_s=1)
    assert "hung" in tuner.last_failure
    assert tuner.cpu_s > 1


@pytest.mark.slow
def test_a_killed_tuner_is_restarted_unnoticed_and_an_idle_one_exits(tmp_path):
    with budgeted(tmp_path, tuning__switch_stage=9) as rig:
        rig.watch(8)
        tuner_process().kill()
        tick_until(rig, lambda tuner: tuner.failures)
        assert rig.watch(1)[0].policy == messages.POLICY_KIND_OFFLINE
        tick_until(rig, lambda _: rig.client.status().networks[0].promotions, step_s=0.1)
        assert rig.watch(1)[0].policy == messages.POLICY_KIND_TUNED
        assert tuner_process().num_threads() <= 2
        tuner = tick_until(rig, lambda tuner: not tuner.memory_mb, step_s=runners.EXIT_AFTER_IDLE_S)
        assert (descendants(), tuner.cpu_s > 0.5) == ([], True)


def test_low_battery_suspends_the_tuner_and_status_says_so(tmp_path, quiet_machine):
    quiet_machine.battery = SimpleNamespace(percent=29, power_plugged=False)
    with budgeted(tmp_path, SPINS) as rig:
        rig.watch(8)
        tuner = tick_until(rig, lambda _: tuner_process().status() == psutil.STATUS_STOPPED)
        assert tuner.activity == "waiting, because the battery is at 29%"
        quiet_machine.battery.power_plugged = True
        tick_until(rig, lambda _: tuner_process().status() == psutil.STATUS_RUNNING, step_s=5)


@pytest.mark.parametrize(("load", "reason"), [(0.89, None), (0.91, "the machine is busy")])
def test_a_busy_machine_is_a_reason_to_wait(quiet_machine, load, reason):
    watch = MachineWatch(TuningSettings())
    watch.reason_to_wait(0, 0)
    quiet_machine.busy_s += 10 * load * psutil.cpu_count()
    assert watch.reason_to_wait(10, 0) == reason


@pytest.mark.parametrize(
    ("wanted", "note"), [("auto", "cpu"), ("cuda", "no cuda device"), ("mps", "no mps device")]
)
def test_without_the_device_it_trains_on_the_cpu_and_says_so(monkeypatch, wanted, note):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    chosen, words = device.choose_device(TuningSettings(device=wanted))
    assert (chosen.type, note in words) == ("cpu", True)


def test_a_gpu_gets_its_memory_share_and_running_out_falls_back_to_the_cpu(monkeypatch):
    shares = []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "set_per_process_memory_fraction", shares.append)

    def train_on(chosen, *_):
        if chosen.type == "cuda":
            raise torch.OutOfMemoryError("CUDA out of memory")
        return "network", "card"

    monkeypatch.setattr(learner, "_train_on", train_on)
    job = SimpleNamespace(settings=TuningSettings(device="auto", gpu_memory_share=0.2))
    assert learner.train_candidate(job, None, time.time) == (
        "network",
        "card",
        "cpu, because cuda ran out of memory",
    )
    assert shares == [0.2]


def test_the_duty_cycle_rests_in_proportion_to_the_work():
    times_s, slept_s = iter([0, 3, 30]), []
    device.DutyCycle(0.1, lambda: next(times_s), slept_s.append).rest(lambda: None)
    assert sum(slept_s) == pytest.approx(27)
