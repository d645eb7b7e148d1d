"""What tuning keeps across restarts, and the checks a stored column must pass to serve."""

import json
import logging
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel, ValidationError

from agent.tuning.jobs import ColumnRecord, Estimate
from modem_bridge.errors import InputError
from offline_models.card import WEIGHTS_FILE, read_card, read_checked
from offline_models.playback.link_summary import SUMMARY_WIDTH
from offline_models.playback.state import Downloads
from offline_models.policies.onnx_policy import OnnxPolicy

_log = logging.getLogger(__name__)
FORMAT_VERSION = 1
STATE_FILE = "state.json"
_LIVE_SUFFIX = "-live"


def profile_name(network: str, *, live: bool) -> str:
    """Live streams have another backbone, and so their own history and column."""
    return network + _LIVE_SUFFIX * live


class Backbones(NamedTuple):
    """Model folders."""

    on_demand: Path
    live: Path

    def of(self, profile: str) -> Path:
        return self.live if profile.endswith(_LIVE_SUFFIX) else self.on_demand


class Profile(BaseModel):
    """Tuning on one kind of network. Times are on that network's history clock."""

    stage: int = 0
    history_s: float = 0.0
    history_from_s: float = 0.0  # what lies before was forgotten by a reset
    rounds: int = 0
    trained_to_s: float | None = None
    judged_to_s: float = 0.0
    looks_s: list[float] = []  # when the gate was asked about the present window
    evidence_from_block: int = 0
    serving: ColumnRecord | None = None
    waiting: ColumnRecord | None = None  # ready for a fixed switch stage
    candidate: Estimate | None = None
    switch_stage: int | None = None
    promotions: int = 0
    rollbacks: int = 0
    withdrawn_because: str | None = None


class TuningState(BaseModel):
    format_version: int = FORMAT_VERSION
    paused: bool = False
    profiles: dict[str, Profile] = {}


def load_state(folder: Path) -> TuningState:
    path = folder / STATE_FILE
    if not path.exists():
        return TuningState()
    try:
        fields = json.loads(path.read_bytes())
        if fields["format_version"] == FORMAT_VERSION:
            return TuningState.model_validate(fields)
    except (ValidationError, ValueError, KeyError, TypeError) as error:
        aside = path.rename(path.with_name(f"{STATE_FILE}.damaged-{time.time_ns()}"))
        _log.warning("%s was damaged (%s) and was set aside", aside, type(error).__name__)
        return TuningState()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check its rights") from error
    raise InputError(
        f"{path}: written by a newer release; upgrade Linkwise or choose another --state-dir"
    )


def load_column(folder: Path, record: ColumnRecord, backbone_id: str) -> OnnxPolicy:
    """Raises InputError for a column that is torn, made for another backbone, or not finite."""
    folder /= record.name
    card = read_card(folder)
    if card.column is None or card.column.backbone_id != backbone_id:
        raise InputError(f"{record.name} was made for another backbone")
    read_checked(folder, card, WEIGHTS_FILE)
    policy = OnnxPolicy.load(folder)
    state = record.streams[0].new_state()
    state.record(Downloads(0, 1.0, 1.0, 0.0, np.full((1, SUMMARY_WIDTH), np.nan)))
    try:
        policy.choose(state)
    except FloatingPointError as error:
        raise InputError(f"{record.name} holds weights that are not finite") from error
    return policy
