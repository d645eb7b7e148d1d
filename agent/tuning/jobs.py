"""What the daemon and the tuner process say to each other, as JSON lines."""

from pathlib import Path

from pydantic import BaseModel

from agent.settings import TuningSettings
from agent.stream_description import StreamDescription


class Estimate(BaseModel):
    """A column against the offline policy, in QoE per segment, on history it was not trained on."""

    gain: float
    offline_qoe: float
    blocks: int


class ColumnRecord(BaseModel):
    name: str  # its model folder, inside the network's tuning folder
    streams: list[StreamDescription]  # what it was trained and judged on
    first_unseen_block: int
    estimate: Estimate | None = None


class Job(BaseModel):
    """One round of work on one network's history."""

    settings: TuningSettings
    store: Path
    backbone: Path
    folder: Path
    network: str
    history_to_s: float
    iterations: int  # of training; 0 only judges the serving column again
    number: int = 0
    history_from_s: float = 0.0
    serving: ColumnRecord | None = None
    evidence_from_block: int = 0
    looks: int = 1  # how often the gate has been asked about this window, now included
    skip_gate: bool = False


class Result(BaseModel):
    candidate: Estimate | None = None  # None if the gate had too little to judge on
    promoted: ColumnRecord | None = None
    serving: Estimate | None = None
    losing_since_block: int | None = None  # set if the serving column must be rolled back
    device: str = ""


class Failure(BaseModel):
    cause: str
