"""One round in the tuner process: judge the serving column again, train, and ask the gate."""

from collections.abc import Callable

from agent.tuning import gate
from agent.tuning.blocks import block_at, is_held_out
from agent.tuning.history import History, build_history, read_outcomes
from agent.tuning.jobs import ColumnRecord, Estimate, Job, Result
from modem_bridge.traces.trace import Floats
from offline_models.policies.onnx_policy import OnnxPolicy

_REJUDGED_BLOCKS = 24


def run_round(job: Job, heartbeat: Callable[[], None]) -> Result:
    from_s = max(job.history_from_s, job.history_to_s - job.settings.window_s)
    history = build_history(read_outcomes(job.store, job.network, from_s, job.history_to_s))
    whole_blocks = [block for block in history.blocks if block < block_at(job.history_to_s)]
    offline = OnnxPolicy.load(job.backbone)
    result, serving = Result(), None

    if job.serving and job.settings.gate:
        serving = OnnxPolicy.load(job.folder / job.serving.name)
        unseen = [block for block in whole_blocks if block >= job.serving.first_unseen_block]
        unseen = unseen[-_REJUDGED_BLOCKS:]
        if len(unseen) >= gate.MIN_BLOCKS:
            offline_qoe, serving_qoe = gate.replay_blocks(history, unseen, [offline, serving])
            result.serving = _estimate(serving_qoe, offline_qoe)
            if stretch := gate.losing_stretch(serving_qoe - offline_qoe):
                # The candidate grew from the same weights, so it is not offered this round.
                result.losing_since_block = unseen[-stretch]
                return result

    if job.iterations and history.training_blocks:
        held_out = [b for b in whole_blocks if is_held_out(b) and b >= job.evidence_from_block]
        _train_and_offer(
            job, history, held_out, [offline, serving] if serving else [offline], result, heartbeat
        )
    return result


def _train_and_offer(
    job: Job,
    history: History,
    held_out: list[int],
    rivals: list[OnnxPolicy],
    result: Result,
    heartbeat: Callable[[], None],
) -> None:
    # Importing torch costs seconds and 250 MB, which a round that only judges should not pay.
    from agent.tuning.learner import train_candidate
    from offline_models.networks.storage import as_policy, save_network

    network, card, result.device = train_candidate(job, history, heartbeat)
    passed = job.skip_gate
    if len(held_out) >= gate.MIN_BLOCKS:
        *rival_qoe, qoe = gate.replay_blocks(history, held_out, [*rivals, as_policy(network)])
        result.candidate = _estimate(qoe, rival_qoe[0])
        passed |= gate.passes(qoe, rival_qoe[0], rival_qoe[-1], job.looks)
    if passed:
        result.promoted = ColumnRecord(
            name=f"column-{job.number}",
            streams=list(history.descriptions),
            first_unseen_block=block_at(job.history_to_s) + 1,
            estimate=result.candidate,
        )
        save_network(job.folder / result.promoted.name, network, card)


def _estimate(column: Floats, offline: Floats) -> Estimate:
    return Estimate(gain=(column - offline).mean(), offline_qoe=offline.mean(), blocks=len(column))
