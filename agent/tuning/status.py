"""Tuning's state in words: which policy serves, why, and what it is thought to gain."""

from agent.protocol import linkwise_pb2 as pb
from agent.tuning.jobs import Estimate
from agent.tuning.ledger import Ledger
from agent.tuning.schedule import effort
from agent.tuning.stages import Tuning
from agent.tuning.state import Profile


def network_statuses(tuning: Tuning, current: str) -> list[pb.NetworkStatus]:
    profiles = {current: Profile(), **tuning.state.profiles}
    return [_network_status(tuning, network, profile) for network, profile in profiles.items()]


def _network_status(tuning: Tuning, network: str, profile: Profile) -> pb.NetworkStatus:
    status = pb.NetworkStatus(
        network=network,
        stage=profile.stage,
        policy=pb.POLICY_KIND_OFFLINE,
        switch_stage=profile.switch_stage,
        promotions=profile.promotions,
        rollbacks=profile.rollbacks,
    )
    _add_what_was_bought(status, profile.bought)
    serving = profile.serving
    if serving is None or tuning.policy_for(network, serving.streams[0]) is None:
        status.explanation = f"The offline policy serves, because {_why_offline(tuning, profile)}."
        return status
    status.policy = pb.POLICY_KIND_TUNED
    status.explanation = "The tuned policy serves streams like those it was tuned on"
    if estimate := serving.estimate:
        status.explanation += f". Estimated gain: {_describe(estimate)}."
        status.estimated_gain_qoe = estimate.gain
        if estimate.offline_qoe > 0:
            status.estimated_gain_share = estimate.gain / estimate.offline_qoe
    else:
        status.explanation += ", because the switch stage was fixed. Its gain is not yet known."
    return status


def _add_what_was_bought(status: pb.NetworkStatus, ledger: Ledger) -> None:
    bought = ledger.estimate
    if bought is None or bought.margin is None:
        status.bought = "Tuning has bought nothing that could be measured yet."
        return
    gain, margin = bought.gain, bought.margin
    status.bought_qoe, status.bought_margin_qoe = gain, margin
    status.bought_offline_qoe, status.bought_minutes = bought.offline_qoe, bought.blocks
    verdict = "has helped" if gain > 0 else "has cost you"
    if abs(gain) <= margin:
        verdict = "cannot yet be told from no tuning"
    status.bought = (
        f"Tuning {verdict}: {_amount(bought)} over the {bought.blocks} minutes that it has "
        "served, against the offline policy replayed on the same minutes."
    )
    if ledger.lived_qoe is not None:
        status.lived_qoe = ledger.lived_qoe
        status.bought += f" The QoE that you really got in them was {ledger.lived_qoe:.3g}."


def _why_offline(tuning: Tuning, profile: Profile) -> str:
    settings = tuning.settings
    if tuning.off_because:
        return f"tuning is off ({tuning.off_because})"
    if profile.stage < settings.start_stage:
        return f"tuning starts at stage {settings.start_stage}"
    if settings.switch_stage and profile.stage < settings.switch_stage:
        return f"the switch is fixed at stage {settings.switch_stage}"
    if profile.withdrawn_because:
        return f"the tuned column was withdrawn: {profile.withdrawn_because}"
    if profile.candidate:
        return (
            f"no column has clearly beaten it yet. The latest scored {_describe(profile.candidate)}"
        )
    return "there is not yet enough history to judge a column on"


def _amount(estimate: Estimate) -> str:
    gain, margin, base = estimate.gain, estimate.margin, estimate.offline_qoe
    notes = [f"{gain / base:+.1%}"] if base > 0 else []
    if margin is not None:
        notes.append(f"95% interval {gain - margin:+.2f} to {gain + margin:+.2f}")
    return f"{gain:+.2f} QoE per segment" + (f" ({'; '.join(notes)})" if notes else "")


def _describe(estimate: Estimate) -> str:
    return f"{_amount(estimate)} on {estimate.blocks} minutes that came after training"


def tuner_status(tuning: Tuning) -> pb.TunerStatus:
    process = tuning.runner.process
    return pb.TunerStatus(
        mode="off" if tuning.off_because else tuning.settings.mode,
        activity=_activity(tuning),
        paused=tuning.state.paused,
        cpu_budget=tuning.settings.cpu_budget,
        cpu_s=process.cpu_s,
        memory_mb=process.memory_mb,
        device=tuning.device,
        failures=tuning.failures,
        last_failure=tuning.last_failure,
    )


def _activity(tuning: Tuning) -> str:
    job = tuning.job
    if tuning.off_because:
        return f"off, because {tuning.off_because}"
    if tuning.state.paused:
        return "paused by the user"
    if tuning.runner.waiting_because:
        return f"waiting, because {tuning.runner.waiting_because}"
    if job:
        return "training a column" if job.iterations else "judging columns on new history"
    if tuning.backing_off:
        return "waiting to try again after a failure"
    profiles = tuning.state.profiles.values()
    if profiles and not any(effort(profile.gap_share) for profile in profiles):
        return "idle, because even knowing the future would gain little on this link"
    return "idle until there is more history"
