"""Every input of an on-demand model: its name, unit and meaning, in the order that it is read.

The *reference rate* is the harmonic mean of the last five downloads' rates. Times are wall-clock
seconds at the viewer's playback speed. `features.py` shifts and scales each value to lie near zero;
an unknown value is zero. A new version only appends, so an older model reads the first entries.
"""

from typing import NamedTuple


class Input(NamedTuple):
    name: str
    unit: str
    meaning: str
    since_version: int = 1


# One value for each of the last downloads.
ROW_INPUTS = (
    Input("rate", "log ratio", "its rate over the reference rate"),
    Input("download_time", "log segments", "the time that it took"),
    Input("buffer", "log ratio", "the buffer after it, over the buffer now"),
    Input("bitrate", "log ratio", "its rung's bitrate over the reference rate"),
    Input("short_tail", "log ratio", "the counter's rate in its last 1 s, over its mean"),
    Input("long_tail", "log ratio", "the counter's rate in its last 2.5 s, over its mean"),
    Input("mac_rate_mbps", "log ratio", "the latest MAC rate over that during it"),
    Input("prb", "log ratio", "the latest PRB count over that during it"),
    Input("mcs", "MCS steps", "the change in MCS since"),
    Input("sinr_db", "dB", "the change in SINR since"),
    Input("rsrp_dbm", "dB", "the change in RSRP since"),
    Input("cqi", "CQI steps", "the change in CQI since"),
)

SCALAR_INPUTS = (
    Input("log_buffer", "log s", "the buffer"),
    Input("buffer", "s", "the buffer, up to 80 s"),
    Input("buffer_fill", "share", "the buffer over its target"),
    Input("buffer_room", "log segments", "what still fits in the buffer"),
    Input("segment_length", "log s", "the usual length of a segment"),
    Input("buffer_target", "log s", "the level at which the player stops fetching"),
    Input("time_left", "s", "video still to fetch, up to 250 s"),
    Input("last_segments", "1/segments", "rises as the last segment nears"),
    Input("buffer_over_time_left", "share", "the buffer over the video still to fetch"),
    Input("rate_over_top", "log ratio", "the reference rate over the top bitrate"),
    Input("rate_over_lowest", "log ratio", "the reference rate over the lowest bitrate"),
    Input("latest_rate", "log ratio", "the rate as the last download ended, over the reference"),
    Input("first_byte", "segments", "the usual time to first byte"),
    Input("idle", "log s", "the time since the last download ended"),
    Input("slow_rate", "log ratio", "the mean rate of about 32 downloads, over the reference"),
    Input("volatility", "root log ratio", "the mean change in rate between downloads"),
    Input("worst_rate", "log ratio", "the lowest rate, fading, over the reference"),
    Input("rate_spread", "root log ratio", "the spread of the last eight rates"),
    Input("downloads", "count", "downloads measured so far, up to 16"),
    Input("switch_weight", "weight", "the QoE's price of a change in utility"),
    Input("stall_weight", "log 1/s", "the QoE's price of a stall, over the ladder's utility span"),
    Input("sustainable_utility", "QoE units", "that of the top rung under the reference rate"),
    Input("has_counter", "flag", "the byte counter described the last download"),
    Input("has_grants", "flag", "MAC rate, PRB or MCS did"),
    Input("has_signal", "flag", "SINR, RSRP or CQI did"),
    Input("rung_count", "log count", "the size of the ladder"),
    Input("can_rescue", "flag", "the player can give up a download", 2),
    Input("queue_wait", "log s", "with rescue, the time for the link's queue to drain", 2),
    Input("was_rescued", "flag", "a download of the last segment was given up", 2),
    Input("time_on_rung", "s", "video fetched since the last switch, up to 150 s", 2),
    Input("memory_freshness", "share", "1 for a new memory of this network, 0 for none", 2),
    Input("remembered_rate", "log ratio", "that memory's mean rate over the reference", 2),
    Input("remembered_low_rate", "log ratio", "its lowest rate over the reference", 2),
    Input("next_length", "log ratio", "the next segment's length over the usual", 2),
    Input("counter_set_aside", "share", "of recent downloads, those with link data set aside", 2),
)

# One value for each rung. "Load" is download time over the length of the video fetched.
RUNG_INPUTS = (
    Input("is_last_rung", "flag", "the last segment was on it"),
    Input("load", "log ratio", "of the next segment, at the reference rate"),
    Input("latest_load", "log ratio", "of the next segment, at the latest rate"),
    Input("upcoming_load", "log ratio", "of the next five segments"),
    Input("nominal_load", "log ratio", "of a segment of its nominal size"),
    Input("time_over_buffer", "log ratio", "the next download's time over the buffer"),
    Input("slack", "tanh s", "the buffer left after that download, at the latest rate"),
    Input("buffer_soon", "tanh s", "the buffer after six segments on it"),
    Input("load_to_end", "log ratio", "above zero, the rest of the video would come too late"),
    Input("utility_change", "QoE units", "against the last segment"),
    Input("switch_cost", "QoE units", "the price of that change"),
    Input("bitrate_change", "log ratio", "its bitrate over the last segment's"),
    Input("direction", "sign", "up, level or down"),
    Input("gap_below", "log ratio", "its bitrate over that of the rung below"),
    Input("gap_above", "log ratio", "the bitrate of the rung above over its own"),
    Input("worth_in_stall", "log s", "the stall that would cancel its gain over the rung below"),
    Input("size_over_queue", "log ratio", "with rescue, the next segment over the link's queue", 2),
    Input("headroom", "tanh share", "how far its nominal load is under 1, magnified", 2),
)


def names_of(inputs: tuple[Input, ...], version: int) -> tuple[str, ...]:
    return tuple(each.name for each in inputs if each.since_version <= version)


def describe_inputs(version: int) -> dict[str, list[str]]:
    """The table as a model's card records it."""
    tables = {"rows": ROW_INPUTS, "scalars": SCALAR_INPUTS, "rungs": RUNG_INPUTS}
    return {
        part: [f"{i.name} [{i.unit}]: {i.meaning}" for i in inputs if i.since_version <= version]
        for part, inputs in tables.items()
    }
