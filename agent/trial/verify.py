"""Checking the log: a logged state, fed to the logged model, must give the logged rung."""

from collections import Counter
from functools import lru_cache
from pathlib import Path

from agent.store.feature_blob import unpack_features
from agent.store.queries import read_model, read_model_choices
from offline_models.card import NetworkShape
from offline_models.playback.policy import best_allowed
from offline_models.policies.onnx_policy import OnnxPolicy


def verify_decisions(store: Path) -> Counter[str]:
    """Counts the models' decisions that come out the same, differently, or lack their model."""
    counts = Counter(same=0, different=0, model_missing=0)

    @lru_cache(maxsize=8)
    def load(model_id: str) -> OnnxPolicy | None:
        if (row := read_model(store, model_id)) is None:
            return None
        try:
            return OnnxPolicy(row.graph, NetworkShape.model_validate_json(row.shape), model_id)
        except Exception:  # damaged; ONNX Runtime's errors share no narrower class
            return None

    for model_id, rung, state, scores in read_model_choices(store):
        if model := load(model_id):
            features = unpack_features(state, len(scores) // 4, model.shape.layout)
            action = best_allowed(model.scores(features), features.allowed)[0]
            again = model.read_action(int(action))[0]
            counts["same" if again == rung else "different"] += 1
        else:
            counts["model_missing"] += 1
    return counts
