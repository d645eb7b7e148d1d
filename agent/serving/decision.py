"""The choice of a rung, down the ladder of fallbacks: tuned, offline, then a rule."""

from collections.abc import Callable
from dataclasses import dataclass

from agent.serving.generated import linkwise_pb2 as pb
from offline_models.playback.features import Features, Inputs, reference_rate_mbps
from offline_models.playback.state import PlayerState
from offline_models.policies.onnx_policy import OnnxPolicy
from offline_models.policies.policy import at_most, best_allowed
from offline_models.policies.rules import RateBased

POLICY_NAMES = {
    pb.POLICY_KIND_STARTUP: "startup",
    pb.POLICY_KIND_TUNED: "tuned",
    pb.POLICY_KIND_OFFLINE: "offline",
    pb.POLICY_KIND_RULE: "rule",
}
_LAST_RESORT = RateBased()


@dataclass(frozen=True)
class Decision:
    rung: int
    policy: "pb.PolicyKind.ValueType"
    model_id: str | None = None
    features: Features | None = None
    scores: Inputs | None = None


def decide(
    state: PlayerState,
    tuned: OnnxPolicy | None,
    offline: OnnxPolicy,
    report_failure: Callable[["pb.PolicyKind.ValueType", Exception], None],
) -> Decision:
    if not state.downloads:
        return Decision(int(at_most(state.last_rung, state.allowed)[0]), pb.POLICY_KIND_STARTUP)
    for kind, model in ((pb.POLICY_KIND_TUNED, tuned), (pb.POLICY_KIND_OFFLINE, offline)):
        if model is None:
            continue
        try:
            features = model.features(state)
            scores = model.scores(features)
            rung = int(best_allowed(scores, state.allowed)[0])
            return Decision(rung, kind, model.model_id, features, scores)
        except Exception as error:  # whatever a model does, the player gets an answer
            report_failure(kind, error)
    return Decision(int(_LAST_RESORT.choose(state)[0]), pb.POLICY_KIND_RULE)


def explain(
    decision: Decision, state: PlayerState, link_data: "pb.LinkData.ValueType", ignored: str | None
) -> str:
    if decision.policy == pb.POLICY_KIND_STARTUP:
        reason = "start-up choice: nothing measured yet"
    else:
        reason = (
            f"{POLICY_NAMES[decision.policy]} policy: {reference_rate_mbps(state)[0]:.3g} Mbit/s "
            f"measured, {state.buffer_s[0]:.1f} s buffered"
        )
        if link_data != pb.LINK_DATA_USED:
            lack = "stale" if link_data == pb.LINK_DATA_STALE else "no"
            reason += f"; {lack} link data, so from throughput alone"
    return f"{reason}; last download ignored ({ignored})" if ignored else reason
