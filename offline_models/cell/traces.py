"""Synthetic cross-layer traces: what each user's modem would log while everyone downloads."""

from collections.abc import Callable

import numpy as np

from modem_bridge.traces.trace import MIN_MEAN_RATE_MBPS, Trace, plausible_link_fields
from offline_models.cell.content import Programme
from offline_models.cell.scenario import CellScenario
from offline_models.cell.schedulers import Downlink

_PRB_MHZ = 0.18
# Bits per symbol of MCS 0 to 27 (3GPP TS 38.214, table 5.1.3.1-2).
MCS_EFFICIENCIES = (
    *(0.2344, 0.3770, 0.6016, 0.8770, 1.1758, 1.4766, 1.6953, 1.9141, 2.1602, 2.4063),
    *(2.5703, 2.7305, 3.0293, 3.3223, 3.6094, 3.9023, 4.2129, 4.5234, 4.8164, 5.1152),
    *(5.3320, 5.5547, 5.8906, 6.2266, 6.5703, 6.9141, 7.1602, 7.4063),
)


def cell_traces(
    scenario: CellScenario,
    scheduler: str,
    programme: Programme,
    drops: int,
    seed: int,
    duration_s: float,
    period_s: float,
    report: Callable[[float], None] = lambda _: None,
) -> list[Trace]:
    """One per drop and user, but none for a user whom the scheduler never serves."""
    downlink, users = Downlink(scenario, scheduler, drops, seed), (drops, scenario.users)
    slots = max(1, round(period_s / scenario.slot_s))
    period_s = slots * scenario.slot_s
    periods = max(2, round(duration_s / period_s))
    sums = np.zeros((4, *users, periods))  # rate, grants, MCS and SINR in dB
    for period in range(periods):
        segment = int(period * period_s / programme.streams[0].segment_s)
        content = programme.content(np.full(users, segment))
        for _ in range(slots):
            served = downlink.serve_slot(np.ones(users, dtype=bool), content)
            efficiency = served.rate_mbps / scenario.bandwidth_mhz
            mcs = np.searchsorted(MCS_EFFICIENCIES, efficiency, side="right") - 1
            sinr_db = 10 * np.log10(served.sinr + 1e-12)
            sums[..., period] += np.array([served.rate_mbps, np.ones(users), mcs, sinr_db]) * (
                mcs >= 0
            )
        report((period + 1) / periods)
    rate_mbps, grants = sums[:2] / slots
    mcs, sinr_db = sums[2:] / np.where(grants > 0, sums[1], np.nan)
    link = {
        "mac_rate_mbps": rate_mbps,
        "prb": grants * (scenario.bandwidth_mhz // _PRB_MHZ),
        "mcs": mcs,
        "sinr_db": sinr_db,
    }
    return [
        Trace(
            f"{scheduler}-seed{seed}-drop{drop}-user{user}",
            "cell",
            np.full(periods, period_s),
            rate_mbps[drop, user],
            plausible_link_fields({name: values[drop, user] for name, values in link.items()}),
            synthetic=True,
        )
        for drop, user in np.argwhere(rate_mbps.mean(axis=2) >= MIN_MEAN_RATE_MBPS)
    ]
