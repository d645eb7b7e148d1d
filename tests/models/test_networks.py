import json

import numpy as np
import onnx
import pytest
import torch
from support import SMALL, randomised, save_model

from modem_bridge.errors import InputError
from modem_bridge.traces.synthetic import cellular_trace
from offline_models.card import (
    GRAPH_FILE,
    WEIGHTS_FILE,
    NetworkShape,
    find_model,
    read_card,
    write_model,
)
from offline_models.networks.actor_critic import Backbone, Progressive
from offline_models.networks.layers import RowConvolution
from offline_models.networks.storage import as_policy, load_network
from offline_models.playback.features import ROWS, Features
from offline_models.playback.stream import Stream
from offline_models.policies.onnx_policy import OnnxPolicy
from offline_models.training.column import ColumnRecipe, ColumnTrainer
from offline_models.training.rollout import collect
from offline_models.training.scenarios import EpisodeSampler, Scenario

COLUMN = NetworkShape(filters=1, width=8, depth=3, rung_width=4)


def sampler(*streams):
    return EpisodeSampler([Scenario([cellular_trace(0, 300)], streams)])


def real_states(network, *streams):
    rng = np.random.default_rng(0)
    return collect(network, sampler(*streams).sample(rng, 8), rng, 0.9, 0.9).batch


def assert_onnx_agrees(policy, network, batch):
    scores = policy.scores(Features(*(part.numpy() for part in batch[:4])))
    expected = network.logits(batch).detach()[batch.allowed]
    assert expected.std() > 0.01
    np.testing.assert_allclose(scores[batch.allowed], expected, atol=2e-4, rtol=1e-4)


@pytest.mark.slow
def test_the_row_layer_is_a_convolution_per_row():
    layer, rows = RowConvolution(NetworkShape()), torch.randn(5, len(ROWS), 8)
    kernels = layer.kernels.flatten(0, 1)[:, None]
    expected = torch.nn.functional.conv1d(rows, kernels, layer.bias.flatten(), groups=len(ROWS))
    torch.testing.assert_close(layer(rows), expected.relu().flatten(1))


@pytest.mark.slow
@pytest.mark.parametrize("tuned", [False, True])
@pytest.mark.parametrize(("fixed_rungs", "latent"), [(None, 0), (6, 0), (6, 5)])
def test_onnx_and_torch_agree(tuned, fixed_rungs, latent):
    network = randomised(
        Backbone(SMALL.model_copy(update={"fixed_rungs": fixed_rungs, "latent": latent}))
    ).eval()
    if tuned:
        network = randomised(Progressive(network, "otpv", COLUMN, softening=2, levels=(0, 1.5)))
    batch = real_states(network, *([Stream()] if fixed_rungs else []))
    assert_onnx_agrees(as_policy(network), network, batch)


def test_the_shipped_graph_is_valid_and_agrees_with_the_shipped_weights():
    folder = find_model("ea3c")
    network, _ = load_network(folder)
    onnx.checker.check_model(folder / GRAPH_FILE, full_check=True)
    assert_onnx_agrees(OnnxPolicy.load(folder), network, real_states(network))


@pytest.mark.parametrize("mode", ["otp", "otpv"])
def test_a_new_column_gives_exactly_the_backbones_output(mode):
    backbone, _ = load_network(find_model("ea3c"))
    network, batch = Progressive(backbone, mode, COLUMN), real_states(backbone)
    assert torch.equal(network.logits(batch), backbone.logits(batch))
    assert torch.equal(network.value(batch), backbone.value(batch))


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["otp", "otpv"])
def test_tuning_leaves_the_backbone_bit_identical_and_under_otp_the_critic_too(mode):
    original, _ = load_network(find_model("ea3c"))
    network = Progressive(load_network(find_model("ea3c"))[0], mode, COLUMN)
    before = {name: weights.clone() for name, weights in network.named_parameters()}
    trainer = ColumnTrainer(network, ColumnRecipe(players=16))
    list(trainer.train(sampler(), 3, np.random.default_rng(0)))

    batch = real_states(original)
    for tuned in (network, trainer.result):
        for name, weights in tuned.backbone.state_dict().items():
            assert weights.numpy().tobytes() == original.state_dict()[name].numpy().tobytes()
        assert not torch.equal(tuned.logits(batch), original.logits(batch))
        assert torch.equal(tuned.value(batch), original.value(batch)) == (mode == "otp")
    own_convolution = "actor_column.encoder.convolution.kernels"
    assert not torch.equal(network.get_parameter(own_convolution), before[own_convolution])


@pytest.mark.parametrize(
    ("part", "layer"), [("encoder", 0), ("encoder", 1), ("encoder", 2), ("head", 0), ("head", 1)]
)
def test_a_column_reads_every_frozen_layer(part, layer):
    network = randomised(Progressive(randomised(Backbone(SMALL)), "otp", COLUMN))
    batch = real_states(network)
    frozen = network.backbone.actor(batch)
    before = network.actor_column(batch, frozen).output
    getattr(frozen, part)[layer] += 1
    assert not torch.allclose(network.actor_column(batch, frozen).output, before)


def test_the_actor_cannot_see_the_critics_foresight():
    network, _ = load_network(find_model("ea3c"))
    batch = real_states(network)
    blind = batch._replace(foresight=batch.foresight * 0)
    assert torch.equal(network.logits(batch), network.logits(blind))
    assert not torch.equal(network.value(batch), network.value(blind))


def test_a_torn_model_is_refused(tmp_path):
    graph = save_model(tmp_path) / GRAPH_FILE
    graph.write_bytes(graph.read_bytes()[:-10])
    with pytest.raises(InputError, match="checksum"):
        OnnxPolicy.load(tmp_path)


def test_a_model_from_a_newer_release_is_refused(tmp_path):
    card = save_model(tmp_path) / "card.json"
    card.write_text(json.dumps({**json.loads(card.read_text()), "format_version": 2}))
    with pytest.raises(InputError, match="upgrade"):
        OnnxPolicy.load(tmp_path)


def test_a_graph_that_reads_another_file_is_refused(tmp_path):
    graph = onnx.load(save_model(tmp_path) / GRAPH_FILE)
    onnx.save(graph, tmp_path / "split.onnx", save_as_external_data=True, location="outside.bin")
    files = (tmp_path / "split.onnx").read_bytes(), (tmp_path / WEIGHTS_FILE).read_bytes()
    write_model(tmp_path, read_card(tmp_path), *files)
    with pytest.raises(InputError, match="other files"):
        OnnxPolicy.load(tmp_path)


@pytest.mark.parametrize("change", [{"op_type": "Loop"}, {"domain": "com.microsoft"}])
def test_a_graph_with_an_operator_that_we_never_write_is_refused(tmp_path, change):
    graph = onnx.load(save_model(tmp_path) / GRAPH_FILE)
    graph.graph.node[-1].MergeFrom(onnx.NodeProto(**change))
    files = graph.SerializeToString(), (tmp_path / WEIGHTS_FILE).read_bytes()
    write_model(tmp_path, read_card(tmp_path), *files)
    with pytest.raises(InputError, match="more than a plain network"):
        OnnxPolicy.load(tmp_path)
