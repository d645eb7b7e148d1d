import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from support import (
    LADDER_KBPS,
    ROOT,
    download,
    linkwise,
    linkwise_json,
    query,
    serving,
    wait_for,
    wait_for_tuner,
    write_trace,
)

from agent.client import messages
from agent.settings import Settings, TlsSettings, load_settings
from modem_bridge.errors import InputError
from modem_bridge.traces.synthetic import cellular_trace

LADDER = ("--ladder-kbps", "1000,4000,9000,16000")
PNG = b"\x89PNG"


@pytest.fixture
def traces(tmp_path):
    folder = tmp_path / "traces [x]"
    folder.mkdir()
    for seed in range(3):
        write_trace(folder / f"run-{seed}", cellular_trace(seed, 200))
    return folder


@pytest.mark.slow
def test_trace_show(tmp_path):
    (tmp_path / "t$x$").write_text("0 0\n1 2\n4 6\n")
    shown = linkwise_json("trace", "show", tmp_path / "t$x$", "--plot", tmp_path / "t.png")
    expected = {"format": "two-column", "samples": 3, "duration_s": 4, "mean_mbps": 5}
    expected["columns"] = {
        "time": {"column": "column 1", "unit": "s"},
        "rate": {"column": "column 2", "unit": "Mbit/s"},
    }
    assert shown == {**expected, "fields": ["throughput_mbps"], "dropped": {}, "notes": []}
    assert (tmp_path / "t.png").read_bytes().startswith(PNG)


@pytest.mark.slow
def test_eval_reports_each_policy_and_none_beats_the_plan(traces, tmp_path):
    names = ["plan", "ea3c", "bb", "rate", "bola", "mpc", "robust-mpc"]
    arguments = ["eval", traces, *LADDER, *(f"--policy={name}" for name in names)]
    policies = linkwise_json(*arguments, "--plot", tmp_path / "e.png")["policies"]
    assert list(policies) == names
    for report in policies.values():
        assert report["traces"] == 3
        assert report["qoe_sum"] == pytest.approx(47 * report["qoe_mean"])
        assert report["qoe_minus_first"]["high"] <= 0
        assert {"bitrate_mbps", "stall_s", "switches"} <= set(report)
    assert f"{policies['bola']['qoe_mean']:.3f}" in linkwise(*arguments).stdout
    assert (tmp_path / "e.png").read_bytes().startswith(PNG)


@pytest.mark.slow
def test_a_trained_model_is_evaluated_served_and_tuned_and_never_overwritten(traces, tmp_path):
    model = tmp_path / "model"
    training = ["train", "ea3c", traces, "--out", model, *LADDER, "--minutes", 0.05]
    linkwise(*training)
    assert (
        linkwise_json("eval", traces, *LADDER, "--policy", model)["policies"][str(model)]["traces"]
        == 3
    )
    report = linkwise_json(
        "replay", traces / "run-0", *LADDER, "--model", model, "--switch-stage", 30
    )
    assert report["switch_stage"] == 30
    assert "already holds a model" in linkwise(*training, status=2).stderr


@pytest.mark.slow
def test_replay_reports_plots_and_leaves_the_daemons_state_alone(traces, tmp_path, private_home):
    report = linkwise_json(
        "replay", traces, *LADDER, "--tuning", "off", "--plot", tmp_path / "r.png"
    )
    assert report["served"] == pytest.approx(report["offline"])
    assert (report["decisions"], report["switch_stage"], report["tuner_cpu_s"]) == (3 * 48, None, 0)
    assert report["viewing_s"] == pytest.approx(3 * 192, rel=0.05)
    assert (tmp_path / "r.png").read_bytes().startswith(PNG)
    assert not list(private_home.rglob("linkwise"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("eval missing", "missing: no such file"),
        ("eval zeros", "all zero"),
        ("replay zeros", "all zero"),
        ("replay empty", "empty"),
        ("train ea3c zeros --out model", "all zero"),
        ("train magic good --out model", "METHOD"),
        ("eval good --policy best", "best: not a shipped model"),
        ("eval good --ladder-kbps 300,fast", "--ladder-kbps"),
        ("eval good --ladder-kbps 300,nan", "bitrate_kbps"),
        ("eval good --segments 1", "--segments"),
        ("eval good --segment-s 0", "segment_s"),
        ("eval good --buffer-s -3", "--buffer-s"),
        ("eval good --qoe best", "qoe"),
        ("eval good --link gps", "--link"),
        ("eval good --video .", "no size files"),
        ("replay good --plot nowhere/x.png", "--plot"),
        ("replay good --cpu-budget 0", "cpu_budget"),
        ("replay good --switch-stage 3", "switch_stage"),
        ("serve --tuning always", "tuning.mode"),
        ("serve --config missing", "missing: no such file"),
        ("serve --state-dir good", "good: cannot be used"),
    ],
)
def test_bad_input_exits_with_2_and_one_line_that_names_it(tmp_path, arguments, named):
    for name, content in {"good": "0 1\n9 2\n", "zeros": "0 0\n9 0\n", "empty": ""}.items():
        (tmp_path / name).write_text(content)
    done = linkwise(*shlex.split(arguments), status=2, cwd=tmp_path)
    (message,) = done.stderr.splitlines()
    assert (named in message, done.stdout) == (True, "")


def test_flags_override_the_settings_file_and_paths_are_relative_to_it(tmp_path):
    path = tmp_path / "settings.toml"
    path.write_text(
        'state_dir = "here"\r\n[tuning]\r\nmode = "otp"\r\ncpu_budget = 0.2\r\n', "utf-16"
    )
    settings = load_settings(path, {"tuning.mode": "off", "tuning.cpu_budget": None})
    assert (settings.state_dir, settings.tuning.mode, settings.tuning.cpu_budget) == (
        tmp_path / "here",
        "off",
        0.2,
    )


@pytest.mark.parametrize(
    ("content", "named"),
    [
        ("[tuning]\ncpu_buget = 1", "tuning.cpu_buget"),
        ("[tuning]\ncpu_budget = nan", "cpu_budget"),
        ("model = ", "not valid TOML"),
        ("tuning = 3", "tuning"),
    ],
)
def test_a_bad_settings_file_is_refused_by_name(tmp_path, content, named):
    (tmp_path / "s.toml").write_text(content)
    with pytest.raises(InputError, match=f"s.toml: .*{named}"):
        load_settings(tmp_path / "s.toml", {"tuning.mode": "off"})


def test_the_documented_settings_are_the_defaults_and_none_is_missing(tmp_path):
    (example,) = re.findall(
        r"```toml\n(.*?)```", (ROOT / "docs/settings.md").read_text(), re.DOTALL
    )
    (tmp_path / "s.toml").write_text(example)
    defaults = Settings()
    assert load_settings(tmp_path / "s.toml", {}) == defaults
    for name in (
        *defaults.tuning.model_dump(),
        *defaults.store.model_dump(),
        *defaults.web.model_dump(),
        *defaults.trial.model_dump(),
        *TlsSettings.model_fields,
        *("listen", "state_dir", "live_model"),
    ):
        assert f"{name} =" in example


@pytest.mark.slow
def test_serve_answers_the_example_player_and_stops_cleanly_on_sigterm(tmp_path):
    with serving(tmp_path, "--tuning", "off") as (process, client):
        example = [sys.executable, ROOT / "examples/player_loop.py", client.address]
        lines = subprocess.run(
            example, capture_output=True, text=True, check=True
        ).stdout.splitlines()
        assert len(lines) == 20 and "720p" in lines[10] and "rescued on 240p" in lines[14]
        assert linkwise_json("status", "--state-dir", tmp_path)["decisions"] == 20
        linkwise("tuning", "pause", "--state-dir", tmp_path)
        assert client.status().tuner.paused
        assert "because tuning is off" in linkwise("status", "--state-dir", tmp_path).stdout
        client.open(LADDER_KBPS, segment_s=4, buffer_target_s=30).decide()
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 0
    assert query(tmp_path, "SELECT count(*) FROM decisions") == [(21,)]
    assert not (tmp_path / "linkwise.sock").exists()
    assert "linkwise serve" in linkwise("status", "--state-dir", tmp_path, status=1).stderr


@pytest.mark.slow
@pytest.mark.skipif(not psutil.LINUX, reason="reads the process's mapped libraries from /proc")
def test_the_serving_process_never_loads_torch_and_its_tuning_survives_kill_9(tmp_path):
    def maps_torch(pid):
        return "libtorch" in Path(f"/proc/{pid}/maps").read_text()

    def decide(client):
        playback = client.open(LADDER_KBPS, segment_s=4, buffer_target_s=30)
        return playback.decide(download(), buffer_s=9).policy

    config = tmp_path / "settings.toml"
    config.write_text(
        'sources = ["none"]\n[tuning]\nmax_machine_load = 1\nmin_battery_percent = 0\n'
    )
    flags = "--config", config, "--cpu-budget", 1, "--switch-stage", 9
    with serving(tmp_path, *flags) as (process, client):
        for _ in range(9):
            decide(client)
        wait_for_tuner(lambda: client.status().networks[0].promotions)
        assert decide(client) == messages.POLICY_KIND_TUNED
        (tuner,) = psutil.Process(process.pid).children()
        assert (maps_torch(process.pid), maps_torch(tuner.pid)) == (False, True)
        wait_for(lambda: list(tmp_path.glob("tuning/state.json")))
        process.kill()
        wait_for(lambda: not tuner.is_running() or tuner.status() == psutil.STATUS_ZOMBIE)
    with serving(tmp_path, *flags) as (_, client):
        assert decide(client) == messages.POLICY_KIND_TUNED
