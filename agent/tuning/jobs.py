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
    margin: float | None = None  # half the 95% interval; None with too few blocks


class BlockScore(BaseModel):
    """One column and the offline policy, replayed over one block from the same starts."""

    block: int
    offline_qoe: float
    gain: float
    gain_by_kind: dict[str, float] = {}  # by StreamKind.key
    lived_qoe: float | None = None  # of the segments that the viewer really got


class ColumnRecord(BaseModel):
    name: str  # its model folder, inside the network's tuning folder
    streams: list[StreamDescription]  # what it was trained and judged on
    first_unseen_block: int
    estimate: Estimate | None = None
    # Its latest scores, oldest first. They begin with those of the columns it was trained from.
    scores: list[BlockScore] = []
    beat_model_id: str | None = None  # set if it passed against another backbone than its own

    @property
    def next_block(self) -> int:
        """The first one that it has yet to be judged on."""
        return max([self.first_unseen_block, *(score.block + 1 for score in self.scores[-1:])])


class Job(BaseModel):
    """One round of work on one network's history."""

    settings: TuningSettings
    store: Path
    backbone: Path
    folder: Path
    network: str
    history_to_s: float
    iterations: int  # of training; 0 only judges
    number: int = 0
    history_from_s: float = 0.0
    serving: ColumnRecord | None = None
    challenger: ColumnRecord | None = None
    inherited: ColumnRecord | None = None
    evidence_from_block: int = 0
    looks: int = 1  # how often the gate has been asked about this evidence, now included
    skip_gate: bool = False
    gap_from_block: int | None = None  # if set, measure the gap to `plan` from there on
    rare_blocks: dict[int, float] = {}


class Result(BaseModel):
    candidate: Estimate | None = None  # None if the gate had too little to judge on
    promoted: ColumnRecord | None = None
    serving: Estimate | None = None
    losing_since_block: int | None = None  # set if the serving column must be rolled back
    device: str = ""
    scores: dict[str, list[BlockScore]] = {}  # of the blocks just judged, by column
    trained: ColumnRecord | None = None
    gap_share: float | None = None
    rare_blocks: dict[int, float] | None = None


class Failure(BaseModel):
    cause: str
