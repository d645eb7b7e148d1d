import json
import math
import shutil

import numpy as np
import pytest
from support import LADDER_KBPS, Rig, download, in_process, query, save_model

from agent.client import LinkSample, messages
from agent.tuning import schedule, stages
from modem_bridge.errors import InputError
from modem_bridge.traces.synthetic import stepped_trace
from offline_models.card import find_model
from offline_models.networks.storage import as_policy, load_network, save_network
from offline_models.playback.stream import Stream
from offline_models.policies.onnx_policy import OnnxPolicy
from offline_models.simulation.episodes import simulate
from offline_models.training.column import SOFTENING

TUNED, OFFLINE = messages.POLICY_KIND_TUNED, messages.POLICY_KIND_OFFLINE
LOG_STEP = 11  # among a rung's features: its bitrate against the last one's
Action = messages.ControlTuningRequest
QUICK = {"tuning__mode": "otpv", "tuning__cpu_budget": 1, "tuning__switch_stage": 20}


def on_network(rig, network):
    rig.client.push_link_samples([LinkSample(period_s=0.1, receive_rate_mbps=0, network=network)])


@pytest.fixture(autouse=True)
def short_rounds(monkeypatch):
    monkeypatch.setattr(schedule, "_MAX_ITERATIONS", 1)


@pytest.fixture(scope="module")
def tuned_once(tmp_path_factory):
    """A state folder in which a column serves on cellular, and the replies that led there."""
    with Rig(tmp_path_factory.mktemp("tuned"), **QUICK) as rig:
        on_network(rig, "cellular")
        return rig.state_dir, rig.watch(25)


@pytest.fixture
def state_dir(tuned_once, tmp_path):
    return shutil.copytree(tuned_once[0], tmp_path / "state")


def policy_after_restart(state_dir, **flags):
    with Rig(state_dir, in_process, **{"tuning__mode": "otpv", **flags}) as rig:
        on_network(rig, "cellular")
        return rig.watch(1)[0].policy, rig.client.status().networks[0]


@pytest.mark.slow
def test_nothing_tuned_is_served_before_the_switch_stage(tuned_once):
    state_dir, replies = tuned_once
    assert [(r.stage, r.policy) for r in replies] == [
        (n, TUNED if n >= 20 else OFFLINE) for n in range(1, 26)
    ]
    backbone_id = load_network(find_model("ea3c"))[1].model_id
    served = "SELECT min(stage), max(stage) FROM decisions WHERE model_id"
    assert query(state_dir, f"{served} = '{backbone_id}'") == [(1, 19)]
    assert query(state_dir, f"{served} != '{backbone_id}'") == [(20, 25)]


@pytest.mark.slow
def test_the_tuner_does_not_start_before_stage_q(tmp_path):
    with Rig(tmp_path, in_process, **QUICK) as rig:
        rig.watch(7)
        assert not rig.daemon.tuning.runner.process.rounds
        assert "starts at stage 8" in rig.client.status().networks[0].explanation
        rig.watch(1)
        assert rig.daemon.tuning.runner.process.rounds


def test_the_served_column_holds_the_backbone_bit_for_bit(state_dir):
    (folder,) = state_dir.glob("tuning/cellular/column-*")
    tuned, original = load_network(folder)[0].backbone, load_network(find_model("ea3c"))[0]
    for name, weights in original.state_dict().items():
        assert tuned.state_dict()[name].numpy().tobytes() == weights.numpy().tobytes()


@pytest.mark.slow
def test_a_column_acts_only_near_the_rate_of_the_link_that_trained_it(state_dir):
    (folder,) = state_dir.glob("tuning/cellular/column-*")
    top_mbps = max(LADDER_KBPS.values()) / 1000
    rates_mbps = [math.exp(level) * top_mbps for level in load_network(folder)[0].levels]
    assert rates_mbps == pytest.approx([3 / 2.5, 3 * 2.5], rel=0.05)


@pytest.mark.slow
def test_a_column_serves_at_half_the_weight_that_it_trained_with(state_dir):
    (folder,) = state_dir.glob("tuning/cellular/column-*")
    simulator = simulate([stepped_trace((99, 3))], Stream())
    simulator.step(simulator.streams.startup_rung)
    network, served = load_network(folder)[0], OnnxPolicy.load(folder)
    features = served.features(simulator.state)
    network.softening = SOFTENING
    trained = as_policy(network).scores(features)
    offline = as_policy(network.backbone).scores(features) / SOFTENING
    assert abs(trained - offline).max() > 0.01
    np.testing.assert_allclose(served.scores(features) / 2, (trained + offline) / 2, atol=1e-3)


def test_tuned_state_survives_a_restart(state_dir):
    policy, status = policy_after_restart(state_dir)
    assert (policy, status.stage, status.switch_stage, status.promotions) == (TUNED, 26, 20, 1)
    assert status.explanation.startswith("The tuned policy serves")


def test_with_tuning_off_a_stored_column_is_kept_but_not_served(state_dir):
    assert policy_after_restart(state_dir, tuning__mode="off")[0] == OFFLINE
    assert policy_after_restart(state_dir)[0] == TUNED


def test_wifi_and_cellular_keep_separate_histories_and_columns(state_dir):
    with Rig(state_dir, in_process, tuning__mode="otpv") as rig:
        seen = []
        for network in ("wifi", "cellular", "wifi"):
            on_network(rig, network)
            seen += [(reply.stage, reply.policy) for reply in rig.watch(1)]
    assert seen == [(1, OFFLINE), (26, TUNED), (2, OFFLINE)]


def test_a_column_serves_only_streams_like_those_it_was_judged_on(state_dir):
    with Rig(state_dir, in_process, tuning__mode="otpv") as rig:
        on_network(rig, "cellular")
        policies = [rig.watch(1, rig.open(buffer_target_s=s))[0].policy for s in (44, 46)]
    assert policies == [TUNED, OFFLINE]


def tear(name):
    def damage(column):
        (column / name).write_bytes((column / name).read_bytes()[:100])

    return damage


def poison(column):
    network, card = load_network(column)
    network.actor_column.hidden.weight.data[0, 0] = math.nan
    network.actor_column.output.weight.data[0, 0] = math.nan
    save_network(column, network, card)


@pytest.mark.parametrize(
    "damage",
    [tear("policy.onnx"), tear("weights.safetensors"), tear("card.json"), shutil.rmtree, poison],
)
def test_a_torn_or_nan_column_never_serves(state_dir, damage):
    damage(*state_dir.glob("tuning/cellular/column-*"))
    policy, status = policy_after_restart(state_dir)
    assert policy == OFFLINE
    assert "withdrawn" in status.explanation


@pytest.mark.slow
def test_a_column_that_loses_on_new_history_is_rolled_back(state_dir):
    (column,) = state_dir.glob("tuning/cellular/column-*")
    network, card = load_network(column)
    # It cancels the backbone and scores rungs by bitrate: fine on a fast link, ruinous on this.
    head = network.actor_column.output
    head.weight.data[:] = 0
    head.weight.data[:, -card.shape.rung_width :] = -network.backbone.actor.output.weight
    network.actor_column.from_rung.weight.data[:] = 0
    network.actor_column.from_rung.weight.data[0, LOG_STEP] = 1
    network.actor_column.from_rung.bias.data[0] = 100
    network.actor_column.hidden.weight.data[0] = 0
    network.actor_column.hidden.weight.data[0, 0] = head.weight.data[0, 0] = 1
    save_network(column, network, card)
    with Rig(state_dir, in_process, tuning__mode="otpv", tuning__cpu_budget=1) as rig:
        on_network(rig, "cellular")
        replies = rig.watch(110, rate_mbps=3)
        status = rig.client.status().networks[0]
    assert (replies[0].policy, replies[0].rung_id, replies[-1].policy) == (TUNED, "uhd", OFFLINE)
    assert (status.rollbacks, "lost to the offline policy" in status.explanation) == (1, True)
    assert status.bought.startswith("Tuning has cost you") and status.bought_minutes >= 3
    assert status.bought_qoe + status.bought_margin_qoe < 0 < status.lived_qoe


@pytest.mark.slow
def test_a_column_made_for_another_backbone_does_not_serve_unjudged(state_dir, tmp_path):
    assert policy_after_restart(state_dir, model=str(save_model(tmp_path / "other")))[0] == OFFLINE


def test_damaged_state_is_set_aside_and_the_stage_comes_back_from_the_store(state_dir):
    (state_dir / "tuning/state.json").write_text('{"format_version": 1, "profi')
    policy, status = policy_after_restart(state_dir, tuning__start_stage=100)
    assert (policy, status.stage) == (OFFLINE, 26)
    assert len(list(state_dir.glob("tuning/state.json.damaged-*"))) == 1


def test_state_from_a_newer_release_is_refused_untouched(state_dir):
    (state_dir / "tuning/state.json").write_text('{"format_version": 99}')
    with pytest.raises(InputError, match="newer release"):
        policy_after_restart(state_dir)
    assert json.loads((state_dir / "tuning/state.json").read_text()) == {"format_version": 99}


@pytest.mark.slow
def test_a_pause_stops_training_and_outlasts_a_restart(tmp_path):
    with Rig(tmp_path, **QUICK) as rig:
        rig.client.control_tuning(Action.ACTION_PAUSE)
    with Rig(tmp_path, in_process, **QUICK) as rig:
        assert rig.watch(25)[-1].policy == OFFLINE
        assert (rig.client.status().tuner.activity, rig.client.status().tuner.cpu_s) == (
            "paused by the user",
            0,
        )
        rig.client.control_tuning(Action.ACTION_RESUME)
        assert rig.watch(5)[-1].policy == TUNED


def test_a_reset_forgets_columns_and_history_for_good(state_dir):
    with Rig(state_dir, in_process, tuning__mode="otpv") as rig:
        rig.client.control_tuning(Action.ACTION_RESET)
    policy, status = policy_after_restart(state_dir)
    assert (policy, status.stage, status.promotions) == (OFFLINE, 1, 0)
    assert not (state_dir / "tuning/cellular").exists()


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["otp", "otpv"])
def test_the_papers_recipe_learns_from_the_logged_transitions(tmp_path, mode):
    with Rig(
        tmp_path,
        in_process,
        **{**QUICK, "tuning__mode": mode, "tuning__recipe": "paper", "tuning__gate": False},
    ) as rig:
        playback, weights = rig.open(), []
        for _ in range(2):
            assert rig.watch(35, playback)[-1].policy == TUNED
            (column,) = tmp_path.glob("tuning/unknown/column-*")
            network, card = load_network(column)
            weights.append(network.actor_column.output.weight)
    assert (card.training["recipe"], card.column.mode) == ("paper", mode)
    assert not weights[0].equal(weights[1])


def test_without_torch_the_offline_policy_serves_and_status_says_why(tmp_path, monkeypatch):
    monkeypatch.setattr(stages.importlib.util, "find_spec", lambda _: None)
    with Rig(tmp_path, **QUICK) as rig:
        assert rig.open().decide(download(), buffer_s=4).policy == OFFLINE
        assert rig.client.status().tuner.activity == "off, because torch is not installed"
