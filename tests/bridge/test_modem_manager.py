"""The mmcli source, against a script that keeps ModemManager's state in files."""

import json
import os

import pytest

from agent.serving.recent_samples import RecentSamples
from modem_bridge.sources.specs import open_source, open_unasked

DEVICE = "/sys/devices/usb1/1-2"


class Manager:
    def __init__(self, folder):
        self._folder = folder
        (folder / "mmcli").write_text(
            f'#!/bin/sh\ncd "{folder}"; echo "$@" >> calls\ncase "$3" in\n'
            "--signal-get) cat signal;;\n"
            "--signal-setup*) cp signal-once-set-up signal || exit 1;;\n"
            "*) cat status;;\nesac\n"
        )
        (folder / "mmcli").chmod(0o700)
        self.use()

    def show(self, rate=1, rsrp=-90, rssi_threshold=0, name="signal", **others):
        signal = {
            "lte": {"rsrp": str(rsrp)},
            "refresh": {"rate": str(rate)},
            "threshold": {"rssi": str(rssi_threshold), "error-rate": "no"},
        }
        (self._folder / name).write_text(json.dumps({"modem": {"signal": signal | others}}))

    def use(self, *technologies):
        generic = {"access-technologies": technologies, "device": DEVICE}
        (self._folder / "status").write_text(json.dumps({"modem": {"generic": generic}}))

    def setups(self):
        return [c for c in (self._folder / "calls").read_text().splitlines() if "setup" in c]


@pytest.fixture
def manager(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setattr("modem_bridge.sources.modem_manager.time.monotonic", lambda: 0.0)
    return Manager(tmp_path)


def given(source, *times_s):
    return [(s.time_s, s.rsrp_dbm) for now_s in times_s for s in source.poll(now_s)]


def test_a_cached_value_is_as_old_as_it_may_be(manager):
    manager.show(rate=10)
    source = open_source("mmcli", 0)
    assert given(source, 100, 101) == [(91, -90), (92, -90)]
    manager.show(rate=10, rsrp=-95)
    assert given(source, *range(102, 113)) == [(102, -95), (103, -95)]


def test_a_value_that_is_measured_each_second_is_fresh_though_it_stands(manager):
    manager.show(rate=1)
    assert given(open_source("mmcli", 0), 100, 101) == [(100, -90), (101, -90)]


def test_in_threshold_mode_each_change_counts_once(manager):
    manager.show(rate=0, rssi_threshold=2)
    source = open_source("mmcli", 0)
    assert given(source, 100, 101) == [(100, -90)]
    manager.show(rate=0, rssi_threshold=2, rsrp=-95)
    assert given(source, 102, 103) == [(102, -95)]
    assert manager.setups() == []


@pytest.mark.parametrize(
    ("setup", "option"),
    [
        ({"rate": 5}, "--signal-setup=5"),
        (
            {"rate": 0, "rssi_threshold": 3},
            "--signal-setup-thresholds=rssi-threshold=3,error-rate-threshold=no",
        ),
    ],
)
def test_the_set_up_is_made_again_after_a_restart_that_renumbers_the_modem(manager, setup, option):
    manager.show(**setup)
    source = open_source("mmcli:0", 0)
    source.poll(100)
    manager.show(rate=0, rsrp="--")
    manager.show(**setup, rsrp=-80, name="signal-once-set-up")
    assert source.poll(101)[0].rsrp_dbm == -80
    source.close()
    assert manager.setups() == [f"-m {DEVICE} {option}"]


def test_polling_is_turned_on_only_for_a_named_source_and_off_again(manager):
    manager.show(rate=0, rsrp="--")
    manager.show(name="signal-once-set-up")
    with pytest.raises(OSError, match="--signal-setup=1"):
        open_unasked("mmcli", 0).poll(0)
    assert manager.setups() == []
    source = open_source("mmcli", 0)
    assert given(source, 100) == [(100, -90)]
    source.close()
    assert manager.setups() == ["-m any --signal-setup=1", "-m any --signal-setup=0"]


@pytest.mark.parametrize(
    ("rsrp", "umts", "technologies"),
    [
        (-90, {"rscp": "-85"}, ["hspa-plus"]),
        (-90, {"rscp": "--"}, ["umts"]),
        (-90, {"rscp": "-85"}, []),
        ("--", {"rscp": "-85"}, []),
    ],
)
def test_lte_values_go_with_a_fall_back_to_3g(manager, rsrp, umts, technologies):
    manager.show()
    source, link = open_source("mmcli", 0), RecentSamples()
    link.add(source.poll(100))
    assert link.fresh_values(101) == {"rsrp_dbm": -90}
    manager.show(rsrp=rsrp, umts=umts)
    manager.use(*technologies)
    link.add(source.poll(101))
    assert link.fresh_values(101) == {}


def test_an_nr_leg_that_has_gone_does_not_lead(manager):
    manager.show(**{"5g": {"rsrp": "-70"}})
    manager.use("lte")
    assert given(open_source("mmcli", 0), 100) == [(100, -90)]
