"""A trial's arms, and which one a playback gets."""

import hashlib
from bisect import bisect_right
from dataclasses import dataclass
from itertools import accumulate

from agent.settings import PLAYER_POLICY, ArmSettings, Settings
from modem_bridge.errors import InputError
from offline_models.playback.policy import Policy
from offline_models.policies.catalog import load_policy
from offline_models.policies.onnx_policy import OnnxPolicy


@dataclass(frozen=True)
class Arm:
    name: str  # empty outside a trial
    policy_name: str
    policy: Policy | None  # None: the player's own ABR decides
    tuned: bool = True
    link_data: bool = True
    live_policy: Policy | None = None  # serves live streams in place of `policy`
    rescue: bool = True  # for players that can give up a download


class Trial:
    """Without a trial in the settings it has one nameless arm: the daemon's usual behaviour."""

    def __init__(self, settings: Settings, offline: OnnxPolicy, live: OnnxPolicy) -> None:
        trial = settings.trial
        self.name = trial.name
        self._arms = [_load_arm(arm, settings, offline, live) for arm in trial.arms]
        self._arms = self._arms or [Arm("", offline.model_id, offline, live_policy=live)]
        self._bounds = list(accumulate(arm.weight for arm in trial.arms)) or [1.0]
        self.shadow = None
        if trial.shadow:
            policy = load_policy(trial.shadow)
            self.shadow = Arm("", _logged_name(trial.shadow, policy), policy)

    def assign(self, playback_id: str) -> Arm:
        """The same trial name and playback id give the same arm, on any device."""
        digest = hashlib.sha256(f"{self.name}\0{playback_id}".encode()).digest()
        draw = int.from_bytes(digest[:6]) / 2**48 * self._bounds[-1]
        return self._arms[bisect_right(self._bounds, draw)]


def _load_arm(arm: ArmSettings, settings: Settings, offline: OnnxPolicy, live: OnnxPolicy) -> Arm:
    is_backbone = arm.policy in (None, settings.model)
    if arm.tuning and not is_backbone:
        raise InputError(
            f"trial.arms: {arm.name!r} has tuning on, which works only with the daemon's own "
            f"model ({settings.model}); leave out its policy or its tuning"
        )
    if arm.policy == PLAYER_POLICY:
        return Arm(arm.name, PLAYER_POLICY, None, tuned=False, rescue=False)
    policy = offline if is_backbone else load_policy(arm.policy or "")
    tuned = is_backbone and arm.tuning is not False
    name = _logged_name(arm.policy or "", policy)
    return Arm(
        arm.name, name, policy, tuned, arm.link_data, live if is_backbone else None, arm.rescue
    )


def _logged_name(given: str, policy: Policy) -> str:
    """A model's path may hold a user's name."""
    return policy.model_id if isinstance(policy, OnnxPolicy) else given
