"""What is known about tuning on one kind of network, and how a round changes it."""

from pydantic import BaseModel

from agent.tuning.blocks import whole_blocks_by
from agent.tuning.evidence import with_scores
from agent.tuning.jobs import ColumnRecord, Estimate, Job, Result
from agent.tuning.ledger import Ledger

_INHERITED_BLOCKS = 24  # an earlier backbone's column is dropped if it has not passed by then


class Profile(BaseModel):
    """Times are on the network's history clock."""

    stage: int = 0
    history_s: float = 0.0
    history_from_s: float = 0.0  # what lies before was forgotten by a reset
    rounds: int = 0
    trained_to_s: float | None = None
    judged_to_s: float = 0.0
    backbone_id: str | None = None  # of the offline policy that all scores here are against
    looks_s: list[float] = []  # when the gate was asked about the present evidence
    evidence_from_block: int = 0
    serving: ColumnRecord | None = None
    waiting: ColumnRecord | None = None  # ready for a fixed switch stage
    challenger: ColumnRecord | None = None  # the newest column, which has yet to pass the gate
    inherited: ColumnRecord | None = None  # one that served beside an earlier backbone
    candidate: Estimate | None = None
    switch_stage: int | None = None
    promotions: int = 0
    rollbacks: int = 0
    withdrawn_because: str | None = None
    serves_from_block: int = 0
    bought: Ledger = Ledger()
    gap_share: float | None = None  # to `plan`, as a running mean
    gap_to_block: int = 0
    rare_blocks: dict[int, float] = {}  # each one's cost in seconds; the store holds their data

    @property
    def columns_on_trial(self) -> list[ColumnRecord]:
        return [column for column in (self.serving, self.challenger, self.inherited) if column]

    def drop(self, column: ColumnRecord) -> None:
        """It is no longer a candidate."""
        if self.challenger and self.challenger.name == column.name:
            self.challenger = None
        if self.inherited and self.inherited.name == column.name:
            self.inherited = None

    def take_result(self, job: Job, result: Result) -> None:
        """Everything that a round changes, but for which column serves."""
        self.rounds += 1
        if job.iterations:
            self.trained_to_s = job.history_to_s
            self.challenger = result.trained or self.challenger
            if result.rare_blocks is not None:
                self.rare_blocks = result.rare_blocks
        else:
            self._take_scores(result)
            self.judged_to_s = job.history_to_s
        if result.gap_share is not None:
            earlier = result.gap_share if self.gap_share is None else self.gap_share
            self.gap_share = (earlier + result.gap_share) / 2
            self.gap_to_block = whole_blocks_by(job.history_to_s)
        if result.candidate:
            self.candidate = result.candidate
            self.looks_s.append(job.history_to_s)
        if result.promoted:
            self.drop(result.promoted)
        if result.losing_since_block is not None:
            self._roll_back_to(result.losing_since_block)

    def _take_scores(self, result: Result) -> None:
        if self.serving:
            served = result.scores.get(self.serving.name, [])
            self.bought.add(score for score in served if score.block >= self.serves_from_block)
        self.serving, self.challenger, self.inherited = (
            column and with_scores(column, result.scores.get(column.name, []))
            for column in (self.serving, self.challenger, self.inherited)
        )
        if self.inherited and len(self.inherited.scores) >= _INHERITED_BLOCKS:
            self.inherited = None

    def _roll_back_to(self, block: int) -> None:
        """The link has changed, so what the gate saw before that block no longer counts."""
        self.rollbacks += 1
        self.evidence_from_block, self.looks_s, self.candidate = block, [], None
        if self.challenger:
            self.challenger.scores = [s for s in self.challenger.scores if s.block >= block]

    def begin_with_backbone(self, backbone_id: str) -> None:
        """The history stays, and what was known about columns goes.

        A column's folder holds its own backbone, so the one that served can still run. It serves
        again if it passes the gate against the new offline policy.
        """
        served = self.serving or self.waiting or self.inherited
        self.inherited = served and served.model_copy(update={"scores": [], "estimate": None})
        self.serving = self.waiting = self.challenger = self.candidate = None
        self.trained_to_s = self.gap_share = None
        self.judged_to_s, self.gap_to_block, self.looks_s = self.history_from_s, 0, []
        self.backbone_id = backbone_id
        if served:
            self.withdrawn_because = "the offline model is new, and it has yet to beat that one"
