"""What tuning keeps across restarts, and the checks a stored column must pass to serve."""

import json
import logging
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel, ValidationError

from agent.tuning.jobs import ColumnRecord
from agent.tuning.profile import Profile as Profile
from modem_bridge.errors import InputError
from offline_models.card import WEIGHTS_FILE, read_card, read_checked
from offline_models.playback.link_summary import SUMMARY_WIDTH
from offline_models.playback.state import Downloads
from offline_models.policies.onnx_policy import OnnxPolicy

_log = logging.getLogger(__name__)
FORMAT_VERSION = 2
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
        if fields["format_version"] in (1, FORMAT_VERSION):  # version 2 only adds fields
            return TuningState.model_validate(fields | {"format_version": FORMAT_VERSION})
    except (ValidationError, ValueError, KeyError, TypeError) as error:
        aside = path.rename(path.with_name(f"{STATE_FILE}.damaged-{time.time_ns()}"))
        _log.warning("%s was damaged (%s) and was set aside", aside, type(error).__name__)
        return TuningState()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check its rights") from error
    raise InputError(
        f"{path}: written by a newer release; upgrade Linkwise or choose another --state-dir"
    )


def backbone_of(folder: Path, record: ColumnRecord) -> str | None:
    """The id of the backbone that a column holds; None if its card cannot be read."""
    try:
        column = read_card(folder / record.name).column
    except InputError:
        return None
    return column.backbone_id if column else None


def load_column(folder: Path, record: ColumnRecord, backbone_id: str) -> OnnxPolicy:
    """Raises InputError for a column that is torn, not finite, or unproven beside this backbone."""
    folder /= record.name
    card = read_card(folder)
    if card.column is None or backbone_id not in (card.column.backbone_id, record.beat_model_id):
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
