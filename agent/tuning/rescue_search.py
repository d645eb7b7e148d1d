"""Tuning the keep-or-switch rule: one setting at a time, a step up and a step down."""

from dataclasses import replace

import numpy as np

from agent.tuning.history import History
from agent.tuning.judging import pool_kinds, replay_kinds
from offline_models.policies.onnx_policy import OnnxPolicy
from offline_models.rescue.rule import RescueRule

# Each setting's step, and its highest value. The lowest is zero.
TUNED_SETTINGS = {"margin_s": (0.75, 4.5), "least_gain": (0.2, 1.5), "patience_s": (4.0, 30.0)}
_LEAST_GAIN_SHARE = 0.005  # of the QoE; less is the luck of this history


def improve_rule(history: History, policy: OnnxPolicy, turn: int) -> RescueRule:
    """The best of the policy's rule and its two neighbours. `turn` picks the setting."""
    rule, name = policy.rescue_rule, list(TUNED_SETTINGS)[turn % len(TUNED_SETTINGS)]
    step, highest = TUNED_SETTINGS[name]
    values = {min(max(getattr(rule, name) + change, 0), highest) for change in (-step, step)}
    rules = [rule, *(replace(rule, **{name: v}) for v in sorted(values - {getattr(rule, name)}))]
    policies = [OnnxPolicy(policy.graph, policy.shape, rescue_rule=each) for each in rules]
    qoe = pool_kinds(history, replay_kinds(history, list(history.blocks), policies)).mean(axis=1)
    qoe[0] += _LEAST_GAIN_SHARE * abs(qoe[0])
    return rules[int(np.argmax(qoe))]
