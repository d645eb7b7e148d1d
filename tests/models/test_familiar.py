import math

import numpy as np
import pytest
from support import SMALL, randomised

from modem_bridge.traces.synthetic import stepped_trace
from offline_models.card import Column, ModelCard, NetworkShape
from offline_models.networks.actor_critic import Backbone, Progressive
from offline_models.networks.storage import as_policy, load_network, save_network
from offline_models.playback.stream import Stream
from offline_models.policies.onnx_policy import OnnxPolicy
from offline_models.simulation.episodes import simulate
from offline_models.simulation.simulator import PAYLOAD_SHARE

COLUMN = NetworkShape(filters=1, width=8, depth=1, rung_width=4)
TOP_MBPS = Stream().ladder.bitrates_mbps[-1]
LEVELS = math.log(2 / TOP_MBPS), math.log(8 / TOP_MBPS)


@pytest.mark.parametrize("input_version", [1, 2])
def test_a_stored_column_acts_in_full_within_its_range_and_not_at_all_outside(
    tmp_path, input_version
):
    backbone = randomised(Backbone(SMALL.model_copy(update={"input_version": input_version})))
    network = randomised(Progressive(backbone, "otp", COLUMN))
    offline, unbounded = as_policy(backbone), as_policy(network)
    network.levels = LEVELS
    column = Column(mode="otp", shape=network.column_shape, backbone_id="", levels=LEVELS)
    save_network(tmp_path / "m", network, ModelCard(method="", shape=network.shape, column=column))

    rates_mbps = np.array([0.5, 1.85, 2.05, 4, 7.9, 8.6, 50])
    simulator = simulate([stepped_trace((99, r / PAYLOAD_SHARE)) for r in rates_mbps], Stream())
    for _ in range(4):
        simulator.step(simulator.streams.startup_rung)
    features = offline.features(simulator.state)
    plain, tuned = offline.scores(features), unbounded.scores(features)
    assert (abs(tuned - plain).max(axis=1) > 0.01).all()
    expected = np.where(((rates_mbps > 2) & (rates_mbps < 8))[:, None], tuned, plain)
    for policy in (OnnxPolicy.load(tmp_path / "m"), as_policy(load_network(tmp_path / "m")[0])):
        np.testing.assert_allclose(policy.scores(features), expected, atol=1e-4)
