"""Crashes, clocks, clients that vanish, and limits. Full disks are in tests/trial/test_arms.py."""

import contextlib
import errno
import gzip
import random
import socket
import stat
import subprocess
import threading
import time
from pathlib import Path

import grpc
import psutil
import pytest
from support import (
    LADDER_KBPS,
    Rig,
    download,
    linkwise,
    query,
    save_model,
    serving,
    wait_for,
    wait_for_tuner,
)

from agent import sleep
from agent.client import Client, LinkSample, messages
from agent.serving import requests, session_table
from agent.store import writer
from agent.trial.verify import verify_decisions
from agent.tuning.state import load_column, load_state
from modem_bridge.errors import InputError
from modem_bridge.text import MAX_FILE_BYTES
from modem_bridge.traces import read_trace
from offline_models.card import CARD_FILE, GRAPH_FILE, WEIGHTS_FILE, read_card
from offline_models.networks.storage import load_network


def keep_playing(client):
    with contextlib.suppress(grpc.RpcError):
        playback = client.open(LADDER_KBPS, segment_s=4, buffer_target_s=30)
        while True:
            playback.decide(download("mid", random.uniform(2, 5)), buffer_s=12)
            time.sleep(0.02)


@pytest.mark.slow
def test_fifty_kills_at_random_moments_leave_the_store_and_the_models_whole(tmp_path):
    model, state, config = save_model(tmp_path / "model"), tmp_path / "state", tmp_path / "s.toml"
    config.write_text(
        'sources = ["none"]\n[tuning]\ngate = false\nswitch_stage = 9\ncpu_budget = 1\n'
        "window_s = 300\nmax_machine_load = 1\nmin_battery_percent = 0\n"
    )
    rng, kills, lives, decisions = random.Random(0), 0, 0, 0
    while kills < 50:
        with serving(state, "--config", config, "--model", model) as (process, client):
            player = threading.Thread(target=keep_playing, args=[client])
            player.start()
            daemon, began_s = psutil.Process(process.pid), time.time()
            tuners = wait_for(daemon.children, timeout_s=60)
            if lives % 16 == 0:  # mere chance would seldom fall inside the tuner's writing
                folder = state / "tuning/unknown"
                wait_for_tuner(lambda f=folder, s=began_s + 1: f.stat().st_mtime > s)
            if lives == 1:
                wait_for_tuner(lambda c=client: c.status().networks[0].promotions)
            for victim in rng.sample([daemon, *tuners], 2):
                time.sleep(rng.uniform(0, 0.15) * (lives % 16 > 0))
                with contextlib.suppress(psutil.NoSuchProcess):
                    victim.kill()
                    kills += 1
            player.join()
        lives += 1
        assert query(state, "PRAGMA integrity_check") == [("ok",)]
        ((logged,),) = query(state, "SELECT count(*) FROM decisions")
        assert logged >= decisions
        decisions = logged
        for network, profile in load_state(state / "tuning").profiles.items():
            if profile.serving:
                load_column(state / "tuning" / network, profile.serving, read_card(model).model_id)
    assert not list(state.rglob("*damaged*"))
    assert load_state(state / "tuning").profiles["unknown"].serving
    assert all(load_network(card.parent) for card in state.rglob("card.json"))
    assert (+verify_decisions(state / "store.sqlite")).keys() == {"same"}


def test_a_stale_socket_is_replaced(tmp_path):
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(str(tmp_path / "linkwise.sock"))
    with Rig(tmp_path) as rig:
        assert rig.watch(1)[0].rung_id


def test_a_folder_made_beforehand_becomes_private(tmp_path):
    tmp_path.chmod(0o755)
    with Rig(tmp_path):
        assert stat.S_IMODE(tmp_path.stat().st_mode) == 0o700


def test_a_folder_that_cannot_be_written_is_refused_by_name():
    # Nobody can make a folder there, not even root.
    assert "/proc/linkwise" in linkwise("serve", "--state-dir", "/proc/linkwise", status=2).stderr


def test_a_folder_that_turns_read_only_fails_no_decision(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    with Rig(tmp_path, tuning__mode="otpv") as rig:
        rig.watch(2)
        rig.daemon.controller._store._connect().execute("PRAGMA query_only = 1")
        for name in ("mkdir", "open", "chmod"):
            monkeypatch.setattr(Path, name, refuse)
        assert {reply.policy for reply in rig.watch(20)} == {messages.POLICY_KIND_OFFLINE}
        wait_for(lambda: rig.client.status().store_dropped_rows)
        assert "Read-only" in rig.client.status().tuner.last_failure
        monkeypatch.undo()


@pytest.mark.slow
def test_a_damaged_model_or_settings_file_stops_the_start_with_its_name(tmp_path):
    model, config = save_model(tmp_path / "model"), tmp_path / "s.toml"
    (model / GRAPH_FILE).write_bytes(b"torn")
    weightless, misfit = save_model(tmp_path / "weightless"), save_model(tmp_path / "misfit")
    (weightless / WEIGHTS_FILE).write_bytes(b"torn")
    card = misfit / CARD_FILE
    card.write_text(card.read_text().replace('"history_length": 8', '"history_length": 5'))
    config.write_bytes(b"\x00\x01model = ")
    for flag, path in (
        *(("--model", m) for m in (model, weightless, misfit)),
        ("--config", config),
    ):
        assert str(path) in linkwise("serve", flag, path, status=2).stderr


@pytest.mark.parametrize("jump_s", [10 * 365 * 86_400, -10 * 365 * 86_400])
def test_a_jump_of_the_wall_clock_ages_no_row_out(rig, monkeypatch, jump_s):
    playback, real_time = rig.open(), time.time
    rig.watch(3, playback)
    monkeypatch.setattr(writer, "_PRUNE_INTERVAL_S", 0)
    monkeypatch.setattr(time, "time", lambda: real_time() + jump_s)
    rig.daemon.controller._store.flush()
    monkeypatch.setattr(time, "time", real_time)  # gRPC's client sets its deadlines by it
    assert rig.watch(1, playback)[0].stage == 4
    rig.daemon.controller._store.flush()
    assert query(rig.state_dir, "SELECT count(*) FROM decisions") == [(4,)]


def test_a_download_across_a_suspend_is_no_outage_and_older_samples_are_dropped(rig, monkeypatch):
    playback, awake = rig.open(), sleep.slept_s()
    before = rig.watch(10, playback)[-1]
    rig.client.push_link_samples([LinkSample(sinr_db=20)])
    monkeypatch.setattr(sleep, "slept_s", lambda: awake + 3600)
    rig.client.push_link_samples([LinkSample(rsrp_dbm=-90)])
    after = playback.decide(download("mid", download_s=3600), buffer_s=20)
    assert (after.stage, after.rung_id) == (
        before.stage,
        before.rung_id,
    ) and "slept" in after.reason
    assert list(rig.client.status().link) == ["rsrp_dbm"]


def test_clients_that_vanish_leave_nothing_behind(rig):
    files = psutil.Process().num_fds()
    for _ in range(30):
        with Client(rig.daemon.address, timeout_s=30) as client:
            client.open(LADDER_KBPS, segment_s=4, buffer_target_s=30).decide(download())
        with socket.socket(socket.AF_UNIX) as half:
            half.connect(rig.daemon.address.removeprefix("unix:"))
            half.sendall(b"PRI * HTTP/2.0\r\n")
    rig.now_s += session_table.SESSION_TIMEOUT_S + 1
    assert rig.client.status().open_sessions == 0
    wait_for(lambda: psutil.Process().num_fds() <= files + 3)
    wait_for(
        lambda: query(rig.state_dir, "SELECT DISTINCT ending FROM endings") == [("abandoned",)]
    )


def test_too_large_a_message_and_too_many_samples_are_refused_and_play_goes_on(rig):
    with pytest.raises(grpc.RpcError) as large:
        rig.open(playback_id="x" * requests.MAX_MESSAGE_BYTES)
    with pytest.raises(grpc.RpcError, match="a second") as many:
        for _ in range(11):
            rig.client.push_link_samples([LinkSample()] * requests.MAX_PUSHED_SAMPLES)
    assert large.value.code() == many.value.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
    assert rig.watch(1)[0].rung_id
    rig.client.push_link_samples([LinkSample()])


@pytest.mark.slow
def test_a_trace_past_the_size_limit_is_refused_plain_or_packed(tmp_path):
    with (tmp_path / "plain").open("wb") as sparse:
        sparse.truncate(MAX_FILE_BYTES + 1)
    (tmp_path / "packed").write_bytes(gzip.compress(bytes(2**23)) * (MAX_FILE_BYTES // 2**23 + 1))
    for name in ("plain", "packed"):
        with pytest.raises(InputError, match="limit"):
            read_trace(tmp_path / name)


@pytest.fixture
def tls(tmp_path):
    files = {name: tmp_path / name for name in ("certificate", "key", "token_file")}
    command = [
        "openssl",
        "req",
        "-x509",
        "-newkey",
        "rsa:2048",
        "-nodes",
        "-subj",
        "/CN=t",
        "-addext",
    ]
    outputs = "-keyout", files["key"], "-out", files["certificate"]
    subprocess.run(
        [*command, "subjectAltName=IP:127.0.0.1", *outputs], check=True, capture_output=True
    )
    files["token_file"].write_text("0123456789abcdef\n")
    return files


def test_under_tls_every_call_needs_the_token_and_the_private_socket_stays(tmp_path, tls):
    with Rig(tmp_path / "state", listen="127.0.0.1:0", tls=tls) as rig:

        def status(token):
            trust = {"token": token, "root_certificates": tls["certificate"].read_bytes()}
            with Client(rig.daemon.tls_address, timeout_s=30, **(trust if token else {})) as client:
                return client.status()

        assert status(tls["token_file"].read_text()).model_id == rig.client.status().model_id
        for token, code in (("0123456789abcdeX", "UNAUTHENTICATED"), (None, "UNAVAILABLE")):
            with pytest.raises(grpc.RpcError) as refusal:
                status(token)
            assert refusal.value.code().name == code


@pytest.mark.parametrize("spoilt", ["certificate", "key", "token_file"])
def test_unusable_tls_files_are_refused_by_name(tmp_path, tls, spoilt):
    tls[spoilt].write_text("short")
    with (
        pytest.raises(InputError, match=spoilt),
        Rig(tmp_path / "s", listen="127.0.0.1:0", tls=tls),
    ):
        pass
