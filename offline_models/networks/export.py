"""The actor as an ONNX graph.

The graph is assembled directly, in a millisecond or two. torch's exporter takes seconds of CPU,
which the tuner would pay out of its budget for every candidate.
"""

import numpy as np
import torch
from onnx import NodeProto, TensorProto, helper, numpy_helper
from torch import Tensor, nn

from offline_models.card import NetworkShape
from offline_models.networks.actor_critic import ActorCritic, Progressive
from offline_models.networks.familiar import overshoot_layer
from offline_models.networks.latent import Latent
from offline_models.networks.layers import Actor

_OPSET, _IR_VERSION = 17, 8


class _Graph:
    def __init__(self) -> None:
        self.nodes: list[NodeProto] = []
        self.constants: list[TensorProto] = []

    def node(self, operator: str, *inputs: str, axis: int | None = None) -> str:
        name = f"n{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, inputs, [name], axis=axis))
        return name

    def constant(self, values: np.ndarray) -> str:
        name = f"c{len(self.constants)}"
        self.constants.append(numpy_helper.from_array(values, name))
        return name

    def affine(self, source: str, weight: Tensor, bias: Tensor) -> str:
        product = self.node("MatMul", source, self.constant(weight.detach().cpu().numpy().T))
        return self.node("Add", product, self.constant(bias.detach().cpu().numpy()))

    def dense(
        self, source: str, layer: nn.Module, lateral: list[str], index: int, divisor: float = 1.0
    ) -> str:
        assert isinstance(layer, nn.Linear)
        if lateral:
            source = self.node("Concat", source, lateral[min(index, len(lateral) - 1)], axis=-1)
        return self.affine(source, layer.weight / divisor, layer.bias / divisor)

    def latent_mean(self, source: str, latent: Latent) -> str:
        hidden = self.node("Relu", self.dense(source, latent.hidden, [], 0))
        return self.dense(hidden, latent.mean, [], 0)

    def column_share(self, shape: NetworkShape, levels: tuple[float, float]) -> str:
        """Mirrors `familiar.column_share`."""
        overshoot = self.node("Relu", self.affine("scalars", *overshoot_layer(shape, levels)))
        return self.node("Relu", self.affine(overshoot, -torch.ones(1, 2), torch.ones(1)))

    def actor(
        self, actor: Actor, lateral: list[str], lateral_head: list[str], softening: float = 1.0
    ) -> tuple[str, list[str], list[str]]:
        """Mirrors Actor.forward, scoring every rung."""
        convolved = self.affine(self.node("Flatten", "rows"), *actor.encoder.convolution.as_dense())
        history = convolved if actor.shape.linear_filters else self.node("Relu", convolved)
        if latent := actor.encoder.latent:
            read = self.node("Gather", history, self.constant(np.arange(latent.inputs)), axis=1)
            history = self.latent_mean(read, latent)
        rungs = [self.node("Flatten", "rungs")] if actor.shape.rung_inputs else []
        encoded = [self.node("Concat", history, "scalars", *rungs, axis=-1)]
        for index, layer in enumerate(actor.encoder.dense):
            encoded.append(self.node("Relu", self.dense(encoded[-1], layer, lateral, index)))
        if bottleneck := actor.encoder.bottleneck:
            encoded.append(self.latent_mean(encoded[-1], bottleneck))
        if actor.shape.fixed_rungs:
            return self.dense(encoded[-1], actor.output, lateral, -1, softening), encoded, []
        context = self.dense(encoded[-1], actor.from_context, lateral, -1)
        per_rung = self.node("Unsqueeze", context, self.constant(np.array([1], dtype=np.int64)))
        summed = self.node("Add", per_rung, self.dense("rungs", actor.from_rung, [], 0))
        first = self.node("Relu", summed)
        second = self.node("Relu", self.dense(first, actor.hidden, lateral_head, 0))
        scores = self.node("Flatten", self.dense(second, actor.output, lateral_head, 1, softening))
        return scores, encoded, [first, second]


def export_actor(network: ActorCritic) -> bytes:
    graph = _Graph()
    if isinstance(network, Progressive):
        offline, encoded, head = graph.actor(network.backbone.actor, [], [], network.softening)
        added = graph.actor(network.actor_column, encoded, head)[0]
        if network.levels:
            added = graph.node("Mul", added, graph.column_share(network.shape, network.levels))
        scores = graph.node("Add", offline, added)
    else:
        scores = graph.actor(network.actor, [], [])[0]
    graph.nodes.append(helper.make_node("Identity", [scores], ["scores"]))
    layout = network.shape.layout
    shapes: dict[str, list[int | str]] = {
        "rows": ["player", layout.rows, network.shape.history_length],
        "scalars": ["player", layout.scalars],
        "rungs": ["player", "rung", layout.action_features],
        "scores": ["player", "rung"],
    }
    *inputs, output = (
        helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)
        for name, shape in shapes.items()
    )
    model = helper.make_model(
        helper.make_graph(graph.nodes, "linkwise-actor", inputs, [output], graph.constants),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
    )
    serialised: bytes = model.SerializeToString()
    return serialised
