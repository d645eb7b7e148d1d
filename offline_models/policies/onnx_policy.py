"""A learned policy, run through ONNX Runtime."""

import math
from pathlib import Path

import numpy as np
import onnxruntime

from modem_bridge.errors import InputError
from modem_bridge.sample import COUNTER_FIELD
from offline_models.card import GRAPH_FILE, NetworkShape, read_card, read_checked
from offline_models.live.stream import LEVEL_COUNT, SAFE_LEVEL
from offline_models.playback.features import Features, Inputs
from offline_models.playback.policy import best_allowed
from offline_models.playback.state import PlayerState
from offline_models.playback.stream import Ints
from offline_models.policies.collapse_guard import safe_rungs
from offline_models.policies.graph_check import check_graph
from offline_models.policies.steady_guard import open_rungs
from offline_models.rescue.rule import DEFAULT_RULE, RescueRule

onnxruntime.disable_telemetry_events()  # for a program that imported it before it imported us


class OnnxPolicy:
    def __init__(
        self,
        graph: bytes,
        shape: NetworkShape,
        model_id: str = "",
        rescue_rule: RescueRule = DEFAULT_RULE,
    ) -> None:
        check_graph(graph)
        self.graph, self.shape = graph, shape
        self.model_id, self.rescue_rule = model_id, rescue_rule
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.add_session_config_entry("session.load_model_format", "ONNX")
        options.enable_cpu_mem_arena = False  # a megabyte a model, for no gain at these sizes
        options.log_severity_level = 4
        self._session = onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])
        self._outputs = [self._session.get_outputs()[0].name]
        self._check_fit()

    def _check_fit(self) -> None:
        shape, layout, actions = self.shape, self.shape.layout, self.shape.fixed_rungs or 2
        sizes = {
            "rows": (1, layout.rows, shape.history_length),
            "scalars": (1, layout.scalars),
            "rungs": (1, actions, layout.action_features),
        }
        declared = {each.name: each.shape[-1] for each in self._session.get_inputs()}
        zeros = {name: np.zeros(size, np.float32) for name, size in sizes.items()}
        fits = declared == {name: size[-1] for name, size in sizes.items()}
        if not fits or self._session.run(None, zeros)[0].shape != (1, actions):
            raise ValueError("it does not fit the shape on its card")

    @classmethod
    def load(cls, folder: Path) -> "OnnxPolicy":
        card = read_card(folder)
        graph = read_checked(folder, card, GRAPH_FILE)
        try:
            return cls(graph, card.shape, card.model_id, card.rescue)
        except Exception as error:  # ONNX Runtime's errors share no narrower base class
            cause = f" ({error})" if type(error) is ValueError else ""
            raise InputError(
                f"{folder / GRAPH_FILE}: not a usable graph{cause}; export it again"
            ) from error

    def features(self, state: PlayerState) -> Features:
        shape = self.shape
        fixed_rungs = (shape.fixed_rungs or 0) // shape.layout.actions_per_rung
        if fixed_rungs and (state.streams.rung_count != fixed_rungs).any():
            raise InputError(f"ladder: this model needs exactly {fixed_rungs} rungs")
        features = shape.features(state)
        if shape.inputs != "on-demand":
            return features
        if shape.input_version == 1:
            return features._replace(allowed=open_rungs(state))
        if COUNTER_FIELD in shape.link_fields:
            return features._replace(allowed=safe_rungs(state))
        return features

    def scores(self, features: Features) -> Inputs:
        """Logits, [player, action]. Raises FloatingPointError rather than return NaN."""
        inputs = {"rows": features.rows, "scalars": features.scalars, "rungs": features.rungs}
        scores: Inputs = self._session.run(self._outputs, inputs)[0]
        total = sum(scores.tolist()[0]) if len(scores) == 1 else scores.sum(dtype=float)
        if not math.isfinite(total):
            raise FloatingPointError(f"model {self.model_id} gave a score that is not finite")
        return scores

    def read_action(self, action: int) -> tuple[int, int]:
        """The rung, and the level of the target buffer."""
        if self.shape.inputs == "on-demand":
            return action, SAFE_LEVEL
        return divmod(action, LEVEL_COUNT)

    def choose(self, state: PlayerState) -> Ints:
        features = self.features(state)
        return best_allowed(self.scores(features), features.allowed)
