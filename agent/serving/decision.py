"""The choice of a rung, down the ladder of fallbacks: tuned, the arm's policy, then a rule."""

from collections.abc import Callable
from typing import NamedTuple

from agent.protocol import linkwise_pb2 as pb
from agent.serving.link_memory import first_rung
from agent.trial.arms import Arm
from offline_models.live.state import LiveState
from offline_models.live.stream import SAFE_LEVEL
from offline_models.playback.features import Features, Inputs
from offline_models.playback.policy import best_allowed_of_one
from offline_models.playback.state import PlayerState
from offline_models.policies.onnx_policy import OnnxPolicy
from offline_models.policies.rules import RateBased
from offline_models.rescue.rule import DEFAULT_RULE, RescueRule, rule_of

POLICY_NAMES = {
    pb.POLICY_KIND_STARTUP: "startup",
    pb.POLICY_KIND_TUNED: "tuned",
    pb.POLICY_KIND_OFFLINE: "offline",
    pb.POLICY_KIND_RULE: "rule",
    pb.POLICY_KIND_PLAYER: "player",
}
_LAST_RESORT = RateBased()


class Decision(NamedTuple):
    rung: int | None  # None: the player chooses
    policy: "pb.PolicyKind.ValueType"
    model_id: str | None = None
    fell_back: bool = False
    model: OnnxPolicy | None = None
    features: Features | None = None
    scores: Inputs | None = None
    level: int = SAFE_LEVEL  # of a live stream's target buffer
    rescue_rule: RescueRule = DEFAULT_RULE


def decide(
    state: PlayerState,
    arm: Arm,
    tuned: OnnxPolicy | None,
    report_failure: Callable[[str, Exception], None],
) -> Decision:
    """A rule or an on-demand model can serve a live stream too, with the safer target buffer."""
    if arm.policy is None:
        return Decision(None, pb.POLICY_KIND_PLAYER)
    if not state.downloads:
        rung = int(first_rung(state)[0])
        return Decision(rung, pb.POLICY_KIND_STARTUP, rescue_rule=rule_of(tuned or arm.policy))
    fell_back = False
    offline = (isinstance(state, LiveState) and arm.live_policy) or arm.policy
    for policy in filter(None, (tuned, offline)):
        kind = pb.POLICY_KIND_TUNED if policy is tuned else pb.POLICY_KIND_OFFLINE
        try:
            if not isinstance(policy, OnnxPolicy):
                kind = pb.POLICY_KIND_RULE
                return Decision(int(policy.choose(state)[0]), kind, arm.policy_name)
            features = policy.features(state)
            scores = policy.scores(features)
            rung, level = policy.read_action(best_allowed_of_one(scores, features.allowed))
            return Decision(
                rung,
                kind,
                policy.model_id,
                fell_back,
                policy,
                features,
                scores,
                level,
                policy.rescue_rule,
            )
        except Exception as error:  # whatever a policy does, the player gets an answer
            report_failure(POLICY_NAMES[kind], error)
            fell_back = True
    return Decision(int(_LAST_RESORT.choose(state)[0]), pb.POLICY_KIND_RULE, "rate", fell_back)
