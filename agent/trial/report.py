"""A trial's report: was an arm better, by how much, and how sure are we?"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from agent.settings import PLAYER_POLICY
from agent.trial.playbacks import Playback, Totals
from agent.trial.statistics import MIN_PLAYBACKS, Bootstrap, Estimate
from modem_bridge.errors import InputError

Report = dict[str, Any]
NO_TRIAL_ARM = "default"
_ERROR_RATE = 0.05
_SMALLEST_SHARE_WORTH_FINDING = 0.01
_POWER_FACTOR = 1.43  # (1.96 + 0.84) / 1.96: an effect this many half-widths is found 4 times in 5
# Per metric: its title, and how one value is written.
TITLES = {
    "qoe": ("QoE per segment", "{:.3f}"),
    "bitrate_mbps": ("Bitrate, Mbit/s", "{:.2f}"),
    "stall_ratio": ("Stall ratio", "{:.2%}"),
    "startup_s": ("Start-up delay, s", "{:.2f}"),
    "switches_per_minute": ("Switches a minute", "{:.2f}"),
    "rescues_per_hour": ("Rescues an hour", "{:.1f}"),
    "wasted_share": ("Wasted bytes", "{:.2%}"),
}


def build_report(
    playbacks: Sequence[Playback], trial: str | None = None, baseline: str | None = None
) -> Report:
    trial = _choose_trial(playbacks, trial)
    by_arm: defaultdict[str, list[Playback]] = defaultdict(list)
    for playback in playbacks:
        if playback.trial == trial:
            by_arm[playback.arm or NO_TRIAL_ARM].append(playback)
    names = sorted(by_arm, key=lambda name: (name != (baseline or PLAYER_POLICY), name))
    if baseline is not None and baseline not in by_arm:
        raise InputError(f"--baseline: got {baseline!r}; the arms are {', '.join(names)}")
    arms = {name: _describe(by_arm[name]) for name in names}
    if names:
        bootstrap = Bootstrap([by_arm[name] for name in names])
        for index, arm in enumerate(arms.values()):
            arm |= {key: value._asdict() for key, value in bootstrap.of_arm(index).items()}
            if index:
                # The error rate is shared out, so that more arms do not bring more false finds.
                leads = bootstrap.difference(index, 0, _ERROR_RATE / (len(names) - 1))
                arm["minus_baseline"] = {key: lead._asdict() for key, lead in leads.items()}
                arm |= _verdict(
                    leads["qoe"], arms[names[0]], sum(a["watched_h"] for a in arms.values())
                )
    return {
        "trial": trial,
        "devices": len({p.device_id for arm in by_arm.values() for p in arm}),
        "playbacks": sum(map(len, by_arm.values())),
        "decisions": sum(arm["decisions"] for arm in arms.values()),
        "playbacks_outside_trial": len(playbacks) - sum(map(len, by_arm.values())),
        "baseline": names[0] if names else None,
        "arms": arms,
    }


def _choose_trial(playbacks: Sequence[Playback], wanted: str | None) -> str:
    trials = sorted({playback.trial for playback in playbacks} - {""})
    if wanted is None and len(trials) <= 1:
        return trials[0] if trials else ""
    if wanted is None or (wanted and wanted not in trials):
        found = ", ".join(map(repr, trials)) or "none"
        raise InputError(f"--trial: name one of the trials that were logged: {found}")
    return wanted


def _describe(playbacks: Sequence[Playback]) -> Report:
    totals = Totals()
    for playback in playbacks:
        totals.add(playback.totals)
    return {
        "playbacks": len(playbacks),
        "devices": len({playback.device_id for playback in playbacks}),
        "decisions": totals.decisions,
        "watched_h": totals.watched_s / 3600,
        "fallbacks": totals.fallbacks,
        "abandoned": totals.abandoned,
        "rescues": totals.rescues,
        "wasted_bytes": totals.wasted_bytes,
        "shadow_agreement": totals.shadow_agreed / totals.shadowed if totals.shadowed else None,
        "endings": dict(Counter(playback.ending for playback in playbacks)),
        "players": dict(Counter(playback.player for playback in playbacks if playback.player)),
    }


def _verdict(lead: Estimate, baseline: Report, watched_h: float) -> Report:
    if lead.mean is None or lead.low is None or lead.high is None:
        return {"verdict": "too few playbacks"}
    if lead.low > 0 or lead.high < 0:
        return {"verdict": "better" if lead.low > 0 else "worse"}
    sought = max(abs(lead.mean), _SMALLEST_SHARE_WORTH_FINDING * abs(baseline["qoe"]["mean"]))
    growth = (_POWER_FACTOR * (lead.high - lead.mean) / sought) ** 2 if sought else 1.0
    return {
        "verdict": "no detectable difference",
        "sought_qoe": sought,
        "more_viewing_h": max(growth - 1, 0) * watched_h,
    }


def format_estimate(metric: str, estimate: dict[str, float | None], *, signed: bool = False) -> str:
    form = TITLES[metric][1].replace(":", ":+" if signed else ":")
    if estimate["mean"] is None:
        return "-"
    mean = form.format(estimate["mean"])
    if estimate["low"] is None:
        return mean
    return f"{mean} ({form.format(estimate['low'])} to {form.format(estimate['high'])})"


def headline(report: Report) -> str:
    name = f"Trial {report['trial']}" if report["trial"] else "No trial"
    counts = ", ".join(f"{report[key]:,} {key}" for key in ("devices", "playbacks", "decisions"))
    outside = report["playbacks_outside_trial"]
    return f"{name}: {counts}" + (f"; {outside:,} other playbacks are left out" if outside else "")


def conclusions(report: Report) -> list[str]:
    sentences = []
    for name, arm in list(report["arms"].items())[1:]:
        lead, base = arm["minus_baseline"]["qoe"], report["arms"][report["baseline"]]["qoe"]["mean"]
        sentence = f"{name} against {report['baseline']}: {arm['verdict']}."
        if lead["low"] is None:
            sentence += f" Each arm needs at least {MIN_PLAYBACKS}."
        else:
            share = f", or {lead['mean'] / base:+.1%}" if base > 0 else ""
            sentence += f" QoE {format_estimate('qoe', lead, signed=True)}{share}."
        if hours := arm.get("more_viewing_h"):
            sentence += (
                f" About {float(f'{hours:.2g}'):,g} more hours of viewing would settle whether it "
                f"is {arm['sought_qoe']:.2g} or nothing."
            )
        elif "more_viewing_h" in arm:
            sentence += " The viewing so far is enough to find a difference of 1%."
        sentences.append(sentence)
    return sentences


def table(report: Report) -> list[list[str]]:
    """A column for each arm."""
    arms = report["arms"].values()
    rows = [["", *report["arms"]]]
    rows += [[t, *(format_estimate(m, arm[m]) for arm in arms)] for m, (t, _) in TITLES.items()]
    rows += [
        [k.title(), *(f"{arm[k]:,}" for arm in arms)] for k in ("playbacks", "devices", "fallbacks")
    ]
    rows.append(["Hours watched", *(f"{arm['watched_h']:,.1f}" for arm in arms)])
    shares = [arm["shadow_agreement"] for arm in arms]
    if any(share is not None for share in shares):
        rows.append(["Shadow agreed", *("-" if s is None else f"{s:.0%}" for s in shares)])
    return rows
