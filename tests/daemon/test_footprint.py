"""What Linkwise writes on a machine, what it deletes there, and what it asks of it."""

import os
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from types import SimpleNamespace

import psutil
import pytest
from support import LADDER_KBPS, ROOT, Rig, download, linkwise, serving, wait_for_tuner

from agent.client import messages
from agent.settings import TuningSettings
from agent.state_dir import default_address, erase_state, find_address
from agent.store.queries import read_played_streams
from agent.tuning.budget import MachineWatch
from agent.tuning.process import TunerProcess
from agent.tuning.runners import BudgetedRunner

USERS_FILES = [
    "store.sqlite.backup",
    "store.sqlite-old",
    "store.sqlite.damaged-copy",
    "store.sqlite.d/notes.txt",
    "tuning/guitar.txt",
    "tuning/state.json.bak",
    "tuning/piano/column-0/card.json",
    "tuning/piano/candidate.safetensors",
    "tuning/cellular/notes.txt",
    "tuning/cellular/column-0/notes.txt",
    "tuning/cellular/column-0-best/policy.onnx",
]
LEFT_BY_CRASHES = [
    "store.sqlite-wal",
    "store.sqlite.damaged-1790000000000000000",
    "store.sqlite.damaged-1790000000000000000-wal",
    "tuning/.state.json.partial",
    "tuning/state.json.damaged-1790000000000000000",
    "tuning/wifi-live/.candidate.safetensors.partial",
    "tuning/wifi-live/column-12/.policy.onnx.partial",
]


def files_in(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}


def add_files(folder, names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(name)


@pytest.fixture
def used_folder(tmp_path):
    return shutil.copytree(ROOT / "tests/released/v1/state", tmp_path / "state")


def test_erase_takes_all_of_ours_and_none_of_the_users(used_folder):
    add_files(used_folder, USERS_FILES + LEFT_BY_CRASHES)
    assert erase_state(used_folder)
    assert files_in(used_folder) == {*USERS_FILES, "lock"}
    assert not (used_folder / "tuning/wifi-live").exists()
    assert not erase_state(used_folder)


def test_erase_follows_no_link_to_a_users_model(used_folder, tmp_path):
    model = shutil.copytree(ROOT / "tests/released/v1/model", tmp_path / "model")
    (used_folder / "tuning/cellular/column-7").symlink_to(model)
    erase_state(used_folder)
    assert len(files_in(model)) == 3


@pytest.mark.parametrize("others", [[], ["lock"]])
def test_erase_leaves_another_programs_files_of_the_same_names(tmp_path, others):
    with closing(sqlite3.connect(tmp_path / "store.sqlite")) as connection:
        connection.execute("CREATE TABLE stock (item)")
    add_files(tmp_path, ["tuning/state.json", *others])
    (tmp_path / "tuning/state.json").write_text('{"strings": "EADGBE"}')
    before = files_in(tmp_path)
    assert not erase_state(tmp_path)
    assert files_in(tmp_path) == before


def test_a_reset_leaves_the_users_files(used_folder):
    add_files(used_folder, USERS_FILES)
    with Rig(used_folder) as rig:
        rig.daemon.tuning.reset()
    left = {name for name in files_in(used_folder) if name.startswith("tuning/cellular")}
    assert left == {name for name in USERS_FILES if name.startswith("tuning/cellular")}


@pytest.mark.parametrize("content", [b"", b"\xff\xfe\x80", b"\0" * 40, b"unix:/a\0b", b"x" * 9999])
def test_a_damaged_address_file_gives_way_to_the_usual_socket(tmp_path, caplog, content):
    (tmp_path / "address").write_bytes(content)
    assert find_address(tmp_path) == default_address(tmp_path)
    assert "damaged" in caplog.text


@pytest.mark.parametrize("address", ["unix:/tmp/é x/l.sock", "[::1]:50051", "localhost:1"])
def test_a_sound_address_file_is_followed(tmp_path, address):
    (tmp_path / "address").write_text(address + "\n")
    assert find_address(tmp_path) == address


@pytest.mark.slow
def test_the_daemon_its_tuner_and_eval_write_only_where_they_were_told(tmp_path, monkeypatch):
    outside, state = tmp_path / "outside", tmp_path / "state"
    outside.mkdir()
    for name in [name for name in os.environ if name.startswith(("XDG_", "MPL", "TORCHINDUCTOR"))]:
        monkeypatch.delenv(name)
    for name in ("HOME", "TMPDIR"):
        monkeypatch.setenv(name, str(outside))
    monkeypatch.setenv("ORT_DISABLE_TELEMETRY", "0")
    monkeypatch.delenv("CI", raising=False)  # telemetry stays off by itself on a build server
    monkeypatch.chdir(outside)
    config, trace = tmp_path / "settings.toml", tmp_path / "trace.txt"
    config.write_text("[tuning]\nmax_machine_load = 1\nmin_battery_percent = 0\n")
    flags = "--config", config, "--source", "none", "--cpu-budget", 1, "--switch-stage", 9
    with serving(state, *flags) as (_, client):
        playback = client.open(LADDER_KBPS, segment_s=4, buffer_target_s=30)
        for _ in range(9):
            playback.decide(download(), buffer_s=9)
        # Asking the daemon often would starve its tuner, which runs at the lowest priority.
        wait_for_tuner(lambda: time.sleep(0.5) or client.status().networks[0].promotions)
    trace.write_text("0 3\n10 3\n")
    linkwise("eval", trace, "--segments", 3, "--plot", tmp_path / "scores.png")
    assert list(outside.rglob("*")) == []
    assert erase_state(state)
    assert [path.name for path in state.iterdir()] == ["lock"]  # so erase knows all that they write


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.mark.parametrize(
    ("module", "probe", "error"),
    [
        (psutil, "sensors_battery", FileNotFoundError("/sys/class/power_supply")),
        (psutil, "sensors_battery", ValueError("invalid literal")),
        (psutil, "cpu_times", PermissionError("/proc/stat")),
        (psutil, "cpu_count", NotImplementedError()),
        (psutil, "Process", psutil.AccessDenied()),
        (psutil, "Process", IndexError()),
        (os, "setpriority", PermissionError()),
    ],
)
def test_a_failing_probe_is_said_once_and_stops_nothing(
    tmp_path, monkeypatch, caplog, module, probe, error
):
    def make_runner(settings, _):
        return BudgetedRunner(settings, TunerProcess([sys.executable, "-c", "input(); input()"]))

    monkeypatch.setattr(psutil, "sensors_battery", lambda: None)
    monkeypatch.setattr(module, probe, failing(error))
    with Rig(tmp_path, make_runner, tuning__mode="otpv", tuning__max_machine_load=1) as rig:
        assert {reply.policy for reply in rig.watch(16)} == {messages.POLICY_KIND_OFFLINE}
        tuner = rig.client.status().tuner
    assert (tuner.activity, tuner.failures) == ("training a column", 0)
    assert caplog.text.count(" is unknown (") == 1
    assert probe != "Process" or tuner.cpu_s > 0  # the budget still binds


def test_an_unknown_load_does_not_hide_a_low_battery(monkeypatch):
    battery = SimpleNamespace(percent=5, power_plugged=False)
    monkeypatch.setattr(psutil, "sensors_battery", lambda: battery)
    monkeypatch.setattr(psutil, "cpu_times", failing(PermissionError()))
    assert MachineWatch(TuningSettings()).reason_to_wait(0, 0) == "the battery is at 5%"


def test_the_daemon_loads_no_trace_reader_simulator_or_serial_driver():
    script = "import sys, agent.cli.main, agent.daemon; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    unneeded = {"modem_bridge.traces.files", "offline_models.simulation", "serial"}
    assert "agent.serving.controller" in loaded and not loaded & unneeded


@pytest.mark.parametrize("name", ["Doe, Jane", "why?", "take #2", "a%20b", "café", "x" * 120])
def test_a_state_folder_may_have_any_name(tmp_path_factory, name):
    parent = tmp_path_factory.mktemp("n")
    with Rig(parent / name) as rig:
        assert find_address(parent / name) == rig.daemon.address
        assert all(reply.rung_id for reply in rig.watch(2))
    assert [path.name for path in parent.iterdir()] == [name]
    assert len(read_played_streams(parent / name / "store.sqlite")) == 1
