import json
import math
import resource
import time
from collections import Counter

import pytest
from support import (
    LADDER_KBPS,
    SMALL,
    Rig,
    download,
    in_process,
    linkwise,
    query,
    save_model,
    serving,
    wait_for,
)

from agent.client import LinkSample, messages
from agent.trial.playbacks import read_playbacks
from agent.trial.verify import verify_decisions
from modem_bridge.errors import InputError
from offline_models.networks.actor_critic import Backbone


def trial(*arms, **more):
    return {"name": "t", "arms": [{"name": f"arm{i}", **arm} for i, arm in enumerate(arms)], **more}


@pytest.mark.slow
def test_playbacks_are_shared_by_weight_and_keep_their_arm_across_restarts(tmp_path):
    assigned = []
    for _ in range(2):
        with Rig(tmp_path, trial=trial({"weight": 3}, {"policy": "bb"})) as rig:
            assigned.append([rig.open(playback_id=f"https://x/{n}").arm for n in range(400)])
    assert assigned[0] == assigned[1]
    assert Counter(assigned[0])["arm0"] == pytest.approx(300, abs=25)
    assert query(tmp_path, "SELECT count(DISTINCT playback_id) FROM sessions") == [(400,)]
    assert b"https" not in (tmp_path / "store.sqlite").read_bytes()


@pytest.mark.parametrize(
    ("arm", "policy", "rung_id", "link_fields"),
    [
        ({}, messages.POLICY_KIND_OFFLINE, None, ["sinr_db"]),
        ({"link_data": False}, messages.POLICY_KIND_OFFLINE, None, []),
        ({"policy": "bb"}, messages.POLICY_KIND_RULE, "uhd", []),
        ({"policy": "player"}, messages.POLICY_KIND_PLAYER, "", []),
    ],
)
def test_each_arm_serves_as_set_and_the_shadow_is_only_logged(
    tmp_path, arm, policy, rung_id, link_fields
):
    with Rig(tmp_path, trial=trial(arm, shadow="rate")) as rig:
        rig.client.push_link_samples([LinkSample(ended_ago_s=0.5, sinr_db=9)])
        reply = rig.open().decide(download(), buffer_s=20)
    assert (reply.policy, reply.link_fields) == (policy, link_fields)
    assert rung_id in (None, reply.rung_id)
    logged = "SELECT shadow_policy, shadow_rung, features IS NOT NULL FROM decisions"
    assert query(tmp_path, logged) == [("rate", 2, 1)]


@pytest.mark.slow
def test_only_arms_with_tuning_get_the_column_and_every_logged_decision_can_be_redone(tmp_path):
    tuning = {"mode": "otpv", "cpu_budget": 1, "switch_stage": 10, "gate": False}
    with Rig(tmp_path, in_process, trial=trial({}, {"tuning": False}), tuning=tuning) as rig:
        playbacks = {(p := rig.open(playback_id=str(n))).arm: p for n in range(20)}
        rig.watch(50, playbacks["arm0"])  # two rounds, and no third under way
        assert rig.watch(1, playbacks["arm1"])[0].policy == messages.POLICY_KIND_OFFLINE
    assert query(tmp_path, "SELECT count(DISTINCT model_id) FROM decisions") == [(3,)]
    assert len(list(tmp_path.glob("tuning/*/column-*"))) == 1
    assert verify_decisions(tmp_path / "store.sqlite") == {
        "same": 51,
        "different": 0,
        "model_missing": 0,
    }
    query(tmp_path, "UPDATE decisions SET rung = (rung + 1) % 5 WHERE number = 30")
    assert (
        json.loads(linkwise("trial", "verify", "--state-dir", tmp_path, "--json", status=1).stdout)[
            "different"
        ]
        == 1
    )


def test_fallbacks_count_against_the_assigned_arm(tmp_path):
    broken = Backbone(SMALL)
    broken.actor.output.bias.data.fill_(math.nan)
    with Rig(tmp_path, trial=trial({"policy": str(save_model(tmp_path / "m", broken))})) as rig:
        playback = rig.open()
        rig.watch(3, playback)
        playback.close(viewing=messages.Viewing(missed_decisions=2))
    (logged,) = read_playbacks([tmp_path / "store.sqlite"])
    assert (logged.arm, logged.totals.fallbacks) == ("arm0", 5)
    assert str(tmp_path).encode() not in (tmp_path / "store.sqlite").read_bytes()


def test_how_each_playback_ended_is_logged(tmp_path):
    with Rig(tmp_path) as rig:
        rig.open().close(ending=messages.ENDING_FINISHED)
        rig.open()
        rig.now_s += 1801
        rig.open()
    assert query(tmp_path, "SELECT ending FROM endings") == [
        ("finished",),
        ("abandoned",),
        ("daemon stopped",),
    ]


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"name": "t"}, "both a name and arms"),
        (trial({"name": "a"}, {"name": "a"}), "share a name"),
        (trial({"weight": 0}), "weight"),
        (trial({"name": "a\x1b[2J"}), "printable"),
        (trial({"policy": "best"}), "best"),
        (trial({"policy": "bb", "tuning": True}), "tuning on"),
    ],
)
def test_an_impossible_trial_is_refused(tmp_path, settings, named):
    with pytest.raises(InputError, match=named), Rig(tmp_path, trial=settings):
        pass


VIEWING = messages.Viewing(startup_s=7)


def decide(client, count):
    playback = client.open(LADDER_KBPS, segment_s=4, buffer_target_s=30)
    return [playback.decide(download(), buffer_s=9, viewing=VIEWING).rung_id for _ in range(count)]


@pytest.mark.slow
def test_after_kill_9_the_store_holds_all_but_the_last_second_and_logs_are_json(tmp_path):
    with serving(tmp_path, "--tuning", "off", "--log-format", "json") as (process, client):
        decide(client, 50)
        time.sleep(1)
        linkwise("tuning", "pause", "--state-dir", tmp_path)
        entries = (json.loads(line) for line in process.stderr)
        assert next(e for e in entries if "event" in e)["event"] == "paused"
        decide(client, 5)
        process.kill()
    assert query(tmp_path, "PRAGMA integrity_check") == [("ok",)]
    first = read_playbacks([tmp_path / "store.sqlite"])[0]
    assert (first.totals.decisions, first.startup_s, first.ending) == (50, 7, "open")


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")
def test_a_full_disk_fails_no_decision_and_logging_resumes_when_there_is_room(tmp_path):
    with serving(tmp_path, "--tuning", "off") as (process, client):
        limits = resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))
        assert all(decide(client, 20))
        wait_for(lambda: client.status().store_dropped_rows >= 40)
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, limits)
        decide(client, 3)
    assert verify_decisions(tmp_path / "store.sqlite")["same"] >= 3


@pytest.mark.slow
def test_erase_removes_the_log_and_the_device_id_and_nothing_else(tmp_path):
    (tmp_path / "notes.txt").touch()
    erase = "trial", "erase", "--state-dir", tmp_path
    with Rig(tmp_path) as rig:
        rig.watch(2)
        assert "daemon is using it" in linkwise(*erase, "--yes", status=2).stderr
    device = query(tmp_path, "SELECT * FROM device")
    linkwise(*erase, status=1, input="n\n")
    assert (tmp_path / "store.sqlite").exists()
    linkwise(*erase, "--yes")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["lock", "notes.txt"]
    with Rig(tmp_path):
        assert query(tmp_path, "SELECT * FROM device") != device
