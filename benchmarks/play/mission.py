"""The whole path in real time: mpv, the interface's counter, a promotion, the tuned policy."""

import argparse
import time
from contextlib import suppress

import grpc

from agent.client import Client, messages
from benchmarks.datasets import link_traces
from benchmarks.play import rig
from modem_bridge.traces import Trace
from modem_bridge.traces.synthetic import cellular_trace

_LOOP_SEGMENTS = 14
_TUNED_FOR_S = 60
_FADE_EVERY_S = 50
_MEAN_MBPS = 2.0  # makes the site a weak link for this ladder


def _mean_mbps(trace: Trace) -> float:
    return float((trace.rate_mbps * trace.period_s).sum() / trace.duration_s)


def run(options: argparse.Namespace) -> None:
    if options.synthetic:
        site = cellular_trace(0, options.minutes * 60, fade_every_s=_FADE_EVERY_S)
    else:
        site = min(link_traces("icellspeed", options.part), key=_mean_mbps)
    scale = _MEAN_MBPS / _mean_mbps(site)
    link = Trace(site.name, site.format, site.period_s, site.rate_mbps * scale)
    print(f"{site.name}, with its rates times {scale:.2f}", flush=True)
    state_dir, limit_s = rig.new_folder(), options.minutes * 60
    settings = (
        f'model = "{options.model}"\nsources = ["counter"]\n'
        f"[tuning]\nmax_machine_load = 1\ncpu_budget = {options.cpu_budget}\n"
    )
    if options.switch_stage:
        settings += f"switch_stage = {options.switch_stage}\n"
    began_s, asked_s, tuned_at_s, said = time.monotonic(), 0.0, None, ""

    def look(_: int) -> bool:
        nonlocal asked_s, tuned_at_s, said
        now_s = time.monotonic() - began_s
        if now_s - asked_s > 10:
            asked_s = now_s
            with suppress(grpc.RpcError), Client(state_dir=state_dir) as client:
                status = client.status()
                network = status.networks[0]
                if network.policy == messages.POLICY_KIND_TUNED:
                    tuned_at_s = tuned_at_s or now_s
                if network.explanation != said:
                    said = network.explanation
                    place = f"{now_s:.0f} s, {network.network} stage {network.stage}"
                    print(f"{place}, link fields {sorted(status.link)}: {said}", flush=True)
        return tuned_at_s is None or now_s < tuned_at_s + _TUNED_FOR_S

    def work(url: str) -> rig.Watched:
        master = f"{url}/master.m3u8"
        return rig.watch(
            rig.play_command(master, settings, "--buffer-s=18", state_dir=state_dir), limit_s, look
        )

    laps = limit_s // (_LOOP_SEGMENTS * rig.SEGMENT_S) + 1
    (seen,) = rig.run_jobs(
        [rig.Job(link, rig.looped(rig.padded_video(_LOOP_SEGMENTS), laps), work)]
    )
    print(seen.summary)
    if not seen.summary["decisions"].get("tuned"):
        raise SystemExit(f"no tuned policy served within {options.minutes} minutes")
