"""A new backbone meets stored columns. As it is known which of them are better, this tests the gate
from end to end too.
"""

import json
import shutil

import numpy as np
import pytest
from support import ROOT, SMALL, Rig, in_process, save_model

from agent.client import LinkSample, messages
from agent.stream_description import StreamDescription
from agent.tuning import schedule
from agent.tuning.jobs import ColumnRecord
from agent.tuning.state import Profile, TuningState
from offline_models.card import Column, ModelCard, find_model, read_card
from offline_models.networks.actor_critic import Backbone, Progressive
from offline_models.networks.storage import load_network, save_network

TUNED, OFFLINE = messages.POLICY_KIND_TUNED, messages.POLICY_KIND_OFFLINE
RELEASED = ROOT / "tests/released/v1/state"
ON = {"tuning__mode": "otpv", "tuning__cpu_budget": 1, "store__max_age_days": 1e5}


@pytest.fixture(autouse=True)
def short_rounds(monkeypatch):
    monkeypatch.setattr(schedule, "_MAX_ITERATIONS", 1)


def watch(rig, segments):
    """On a cellular link that wanders about 3 Mbit/s. Returns the last policy that served."""
    playback, rng = rig.open(), np.random.default_rng(0)
    rig.client.push_link_samples([LinkSample(period_s=1, network="cellular", sinr_db=9)])
    return [rig.watch(1, playback, rng.uniform(2.2, 4.5)) for _ in range(segments)][-1][0].policy


def tick(rig, times=6):
    """Time passes, and no history is added."""
    for _ in range(times):
        rig.now_s += 30
        rig.daemon.tuning.tick(rig.now_s)


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder, twin = tmp_path_factory.mktemp("models"), load_network(find_model("ea3c"))[0]
    twin.critic.output.bias.data += 1  # another id, and the same choices
    return {
        "shipped": find_model("ea3c"),
        "twin": save_model(folder / "twin", twin),
        "top rung only": save_model(folder / "reckless", Backbone(SMALL)),
    }


@pytest.fixture(scope="module")
def nine_minutes(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("history")) as rig:
        watch(rig, 140)
        return rig.state_dir


def store_column(state_dir, model):
    """An untrained column, which chooses as its backbone does, stored as the serving one."""
    backbone, card = load_network(model)
    network = Progressive(backbone, "otpv", SMALL)
    column = Column(mode="otpv", shape=network.column_shape, backbone_id=card.model_id)
    folder = state_dir / "tuning/cellular/column-0"
    save_network(folder, network, ModelCard(method="test", shape=card.shape, column=column))
    released = json.loads((RELEASED / "tuning/state.json").read_text())["profiles"]["cellular"]
    streams = [StreamDescription(**stream) for stream in released["serving"]["streams"]]
    serving = ColumnRecord(name=folder.name, streams=streams, first_unseen_block=1)
    state = TuningState(profiles={"cellular": Profile(rounds=1, trained_to_s=30, serving=serving)})
    (state_dir / "tuning/state.json").write_text(state.model_dump_json())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stored", "new", "serves"),
    [
        ("top rung only", "shipped", False),
        ("twin", "shipped", False),
        ("shipped", "top rung only", True),
    ],
    ids=["worse", "equal", "better"],
)
def test_a_stored_column_serves_beside_a_new_backbone_only_if_it_beats_it(
    tmp_path, nine_minutes, models, stored, new, serves
):
    state_dir = shutil.copytree(nine_minutes, tmp_path / "state")
    store_column(state_dir, models[stored])
    flags = {**ON, "model": str(models[new])}
    with Rig(state_dir, in_process, **flags) as rig:
        assert rig.daemon.tuning.serving_folder("cellular") is None
        tick(rig)
        rounds = rig.daemon.tuning.runner.process.rounds
        assert [len(r.scores["column-0"]) for _, r in rounds if "column-0" in r.scores] == [8]
    with Rig(state_dir, in_process, **flags) as rig:  # the verdict outlasts a restart
        folder = rig.daemon.tuning.serving_folder("cellular")
        assert (folder is not None and folder.name == "column-0") == serves


@pytest.mark.slow
def test_the_first_releases_history_trains_a_column_for_the_new_backbone_at_once(tmp_path):
    state_dir = shutil.copytree(RELEASED, tmp_path / "state")
    with Rig(state_dir, in_process, **ON) as rig:
        rig.daemon.tuning.set_paused(False)
        tick(rig, times=2)
        profile = rig.daemon.tuning.state.profiles["cellular"]
        trained = read_card(state_dir / "tuning/cellular" / profile.challenger.name)
        assert trained.column.backbone_id == read_card(find_model("ea3c")).model_id
        assert (profile.stage, profile.inherited.name) == (28, "column-0")
        assert watch(rig, 1) == OFFLINE
        assert "offline model is new" in rig.client.status().networks[0].explanation

        # That column's backbone has random weights, so it loses.
        watch(rig, 50)
        assert profile.inherited.estimate.gain < 0 and rig.client.status().tuner.failures == 0
    assert json.loads((state_dir / "tuning/state.json").read_text())["format_version"] == 2


@pytest.mark.slow
def test_a_damaged_candidate_is_dropped_and_tuning_goes_on(tmp_path):
    with Rig(tmp_path, in_process, **ON) as rig:
        watch(rig, 12)
        (tmp_path / "tuning/cellular/column-0/policy.onnx").write_bytes(b"torn")
        watch(rig, 45)
        assert rig.client.status().tuner.failures == 1
        assert rig.daemon.tuning.state.profiles["cellular"].challenger.name != "column-0"
