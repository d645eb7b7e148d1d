"""The daemon's `paper` recipe."""

from collections import deque

import numpy as np
import pytest
import torch
from support import SMALL, in_process, save_model

from agent.replay import run_replay
from agent.settings import load_settings
from modem_bridge.traces.synthetic import stepped_trace
from offline_models.card import NetworkShape
from offline_models.evaluation import evaluate
from offline_models.networks.actor_critic import Backbone, Progressive
from offline_models.playback.ladder import Ladder
from offline_models.playback.stream import Stream
from offline_models.policies.catalog import load_policy
from offline_models.simulation.episodes import simulate
from offline_models.simulation.future_link import build_foresight
from offline_models.training.papers.ea3c import ea3c_recipe
from offline_models.training.papers.otp import Transition, learn_from, paper_trainer
from offline_models.training.rollout import to_batch

STREAM = Stream(Ladder([1000, 8000, 40_000]), segments=30, buffer_target_s=18)
FIXED = SMALL.model_copy(update={"fixed_rungs": 3, "input_version": 2})


def always(shape, rung):
    torch.manual_seed(0)
    backbone = Backbone(shape)
    backbone.actor.output.bias.data[rung] = 3
    return backbone


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "mode"), [(FIXED, "otp"), (ea3c_recipe(3).shape, "otpv")])
def test_the_recipe_improves_a_policy_that_stalls(tmp_path, shape, mode):
    model, trace = save_model(tmp_path / "model", always(shape, 2)), stepped_trace((900, 20))
    flags = {
        "state_dir": tmp_path / "state",
        "model": str(model),
        "tuning.switch_stage": 30,
        "tuning.gate": False,
    }
    settings = load_settings(None, flags | {"tuning.mode": mode, "tuning.recipe": "paper"})
    replay = run_replay(trace, STREAM, (), settings, make_runner=in_process)
    offline, tuned = (
        evaluate(load_policy(folder), [trace], STREAM).qoe_mean[0]
        for folder in (model, replay.serving_model)
    )
    assert offline < -100 and tuned > 0


def test_the_entropy_weight_is_set_against_raw_qoe():
    """Against rewards in QoE units it would hold both rungs near even odds on a wide ladder."""
    simulator = simulate([stepped_trace((99, 20))], STREAM)
    simulator.step(np.array([1]))
    state, unit = FIXED.features(simulator.state), 39.5
    trainer = paper_trainer(Progressive(always(FIXED, 0), "otp", NetworkShape(width=32, depth=1)))
    batch = to_batch(state, build_foresight(simulator), torch.device("cpu"))
    rng, latest = np.random.default_rng(0), deque(maxlen=8)
    for _ in range(150):
        probabilities = trainer.network.logits(batch).softmax(dim=1)[0].detach()
        rung = int(torch.multinomial(probabilities, 1))
        latest.append(Transition(state, rung, [0, 7, -7][rung] / unit, state, unit))
        learn_from(trainer, latest, rng)
    assert probabilities[1] > 0.95
