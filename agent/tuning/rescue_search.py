"""Tuning the keep-or-switch rule: one setting at a time, a step up and a step down."""

from dataclasses import replace

import numpy as np

from agent.tuning.history import History
from agent.tuning.judging import pool_kinds, replay_kinds
from offline_models.policies.onnx_policy import OnnxPolicy
from offline_models.rescue.rule import RescueRule

# The values that each setting may take. Finer steps change too few choices to be told apart.
TUNED_SETTINGS = {
    "margin_s": (0.0, 0.75, 2.0, 4.0),
    "least_gain": (0.0, 0.3, 1.0, 3.0),
    "patience_s": (3.0, 10.0, 30.0),
}
_LEAST_GAIN_SHARE = 0.005  # of the QoE; a smaller gain is likely noise


def improve_rule(history: History, policy: OnnxPolicy, turn: int) -> RescueRule:
    """The best of the policy's rule and its two neighbours. `turn` picks the setting."""
    rule, name = policy.rescue_rule, list(TUNED_SETTINGS)[turn % len(TUNED_SETTINGS)]
    values, now = TUNED_SETTINGS[name], getattr(rule, name)
    neighbours = [v for v in values if v < now][-1:] + [v for v in values if v > now][:1]
    rules = [rule, *(replace(rule, **{name: value}) for value in neighbours)]
    policies = [OnnxPolicy(policy.graph, policy.shape, rescue_rule=each) for each in rules]
    qoe = pool_kinds(history, replay_kinds(history, list(history.blocks), policies)).mean(axis=1)
    qoe[0] += _LEAST_GAIN_SHARE * abs(qoe[0])
    return rules[int(np.argmax(qoe))]
