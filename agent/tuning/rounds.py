"""One round in the tuner process: judge the columns on new history, or train the next one."""

from collections.abc import Callable

from agent.store.queries import read_downloads, read_played_streams, read_queue_kb
from agent.tuning import gate
from agent.tuning.blocks import block_at, just_before, whole_blocks_by
from agent.tuning.evidence import gains_of, with_scores
from agent.tuning.history import History, build_history
from agent.tuning.jobs import BlockScore, ColumnRecord, Job, Result
from agent.tuning.judging import gap_to_plan, replay_kinds, score_blocks
from agent.tuning.rare import keep_costliest
from modem_bridge.traces.trace import Trace
from offline_models.policies.onnx_policy import OnnxPolicy

_JUDGED_AT_ONCE_BLOCKS = 24


def run_round(job: Job, heartbeat: Callable[[], None]) -> Result:
    from_s = max(job.history_from_s, job.history_to_s - job.settings.window_s)
    if job.iterations:
        return _train(job, from_s, heartbeat)
    whole = whole_blocks_by(job.history_to_s)
    return _judge(job, max(from_s, just_before(whole - _JUDGED_AT_ONCE_BLOCKS)), heartbeat)


def _read_history(job: Job, from_s: float, to_s: float) -> History:
    outcomes = read_downloads(job.store, job.network, from_s, to_s)
    return build_history(
        outcomes, read_played_streams(job.store), read_queue_kb(job.store, job.network)
    )


def _judge(job: Job, from_s: float, heartbeat: Callable[[], None]) -> Result:
    columns = [column for column in (job.serving, job.challenger, job.inherited) if column]
    whole = whole_blocks_by(job.history_to_s)
    first = min(
        [column.next_block for column in columns]
        + [whole if job.gap_from_block is None else job.gap_from_block]
    )
    history = _read_history(job, max(from_s, just_before(first)), just_before(whole))
    offline = OnnxPolicy.load(job.backbone)
    policies = {column.name: OnnxPolicy.load(job.folder / column.name) for column in columns}

    result = Result()
    for start in sorted({column.next_block for column in columns}):
        due = [column for column in columns if column.next_block == start]
        if blocks := [block for block in history.blocks if block >= start]:
            offline_qoe, *qoe = replay_kinds(
                history, blocks, [offline, *(policies[column.name] for column in due)]
            )
            for column, column_qoe in zip(due, qoe, strict=True):
                streams = column.streams if column is job.serving else history.descriptions
                scores = score_blocks(history, blocks, offline_qoe, column_qoe, streams)
                result.scores[column.name] = scores
            heartbeat()
    if job.gap_from_block is not None and history.blocks and not history.is_live:
        serving = policies[job.serving.name] if job.serving else offline
        result.gap_share = gap_to_plan(history, list(history.blocks), serving)
    _ask_the_gate(job, history, offline.model_id, result)
    return result


def _ask_the_gate(job: Job, history: History, offline_id: str, result: Result) -> None:
    def updated(column: ColumnRecord | None) -> ColumnRecord | None:
        return column and with_scores(column, result.scores.get(column.name, []))

    serving = updated(job.serving)
    if serving:
        result.serving = serving.estimate
        if stretch := gate.losing_stretch(gains_of(serving.scores)):
            # The challenger grew from the same weights, so it is not offered this round.
            result.losing_since_block = serving.scores[-stretch].block
            return
    judged = [
        c for c in map(updated, (job.challenger, job.inherited)) if c and c.name in result.scores
    ]
    for column in gate.best_first(judged):
        result.candidate = result.candidate or column.estimate
        gained_on = gate.kinds_gained_on(column.scores)
        column.streams = [kind.description for kind in history.kinds if kind.key in gained_on]
        if column.streams and gate.may_serve(column, serving, job.looks):
            column.beat_model_id = offline_id
            result.promoted = column
            return


def _train(job: Job, from_s: float, heartbeat: Callable[[], None]) -> Result:
    history = _read_history(job, from_s, job.history_to_s)
    if not history.blocks:
        return Result()
    # Importing torch costs seconds and 250 MB, which a round that only judges should not pay.
    from agent.tuning.learner import train_candidate
    from offline_models.networks.storage import save_network

    rare = _read_rare_stretches(job, before_block=min(history.blocks))
    network, card, device = train_candidate(job, history, heartbeat, list(rare.values()))
    column = ColumnRecord(
        name=f"column-{job.number}",
        streams=list(history.descriptions),
        first_unseen_block=block_at(job.history_to_s) + 1,
        scores=_evidence_so_far(job),
    )
    save_network(job.folder / column.name, network, card)
    # Rare stretches whose rows the store has pruned are dropped.
    kept = {n: cost for n, cost in job.rare_blocks.items() if n in rare or n in history.blocks}
    return Result(
        device=device,
        rare_blocks=keep_costliest(kept, history.blocks),
        promoted=column if job.skip_gate else None,
        trained=None if job.skip_gate else column,
    )


def _evidence_so_far(job: Job) -> list[BlockScore]:
    forerunner = job.challenger or job.serving
    return (
        [s for s in forerunner.scores if s.block >= job.evidence_from_block] if forerunner else []
    )


def _read_rare_stretches(job: Job, before_block: int) -> dict[int, Trace]:
    """Each kept block that has left the window, with its neighbours."""
    stretches = {}
    for block in job.rare_blocks:
        if block < before_block:
            span_s = just_before(block - 1), min(just_before(block + 2), job.history_to_s)
            history = build_history(read_downloads(job.store, job.network, *span_s))
            if block in history.blocks:
                stretches[block] = history.trace(history.blocks)
    return stretches
