"""Reported downloads, placed on the daemon's clock so that they line up with the link samples."""

from typing import NamedTuple

from agent.serving import cleaning
from agent.serving.recent_samples import RecentSamples
from agent.serving.reports import MBIT_PER_BYTE, Download, Report
from agent.serving.watchdog import Watchdog
from agent.store.records import BY_DAEMON, BY_PLAYER
from offline_models.playback.link_summary import summarise_link
from offline_models.playback.state import Downloads


class Outcome(NamedTuple):
    """A reported download, cleaned and placed on the daemon's clock."""

    download: Download
    ignored: str | None  # why it does not measure the link
    start_s: float  # of the transfer, after the first byte
    end_s: float
    stall_s: float = 0.0
    qoe: float | None = None  # None for start-up and for what is not a new segment
    duration_s: float | None = None  # of the video in it
    given_up_by: str | None = None  # set if it never finished


class Timing(NamedTuple):
    first_byte_s: float
    transfer_s: float
    guessed_because: str | None  # set if these are no measurement


def place_abandoned(
    report: Report, slept: str | None, now_s: float, usual_first_byte_s: float, watchdog: Watchdog
) -> tuple[list[Outcome], list[Outcome]]:
    """Those that the finished download replaced, and those that began after it had ended."""
    earlier: list[Outcome] = []
    later: list[Outcome] = []
    finished, replaced_ago_s = report.download, 0.0
    for download in reversed(report.abandoned):
        ago_s = max(download.ended_ago_s, replaced_ago_s)  # players often leave it out
        is_earlier = finished and ago_s + download.download_s > finished.ended_ago_s + 0.01
        if finished and is_earlier and not earlier:
            ago_s = max(ago_s, finished.ended_ago_s + finished.download_s)
        replaced_ago_s = ago_s + download.download_s
        # With no byte at all, the link was dead for all but the usual delay.
        first_byte_s = download.first_byte_s if download.size_bytes else None
        if first_byte_s is None:
            first_byte_s = usual_first_byte_s
        transfer_s = max(download.download_s - first_byte_s, cleaning.MIN_TRANSFER_S)
        outcome = Outcome(
            download,
            cleaning.why_abandoned_is_ignored(download) or slept,
            now_s - ago_s - transfer_s,
            now_s - ago_s,
            given_up_by=BY_DAEMON if watchdog.claim_advice(download.rung) else BY_PLAYER,
        )
        (earlier if is_earlier else later).insert(0, outcome)
    return earlier, later


def no_segment(download: Download, cause: str, now_s: float) -> Outcome:
    end_s = now_s - download.ended_ago_s
    return Outcome(download, cause, end_s, end_s)


def as_measured(
    download: Download, timing: Timing, end_s: float, now_s: float, link: RecentSamples
) -> Downloads:
    first_byte_s, transfer_s, _ = timing
    size_mbit = download.size_bytes * MBIT_PER_BYTE
    summary = summarise_link(link, 1, end_s - transfer_s, end_s, now_s, size_mbit / transfer_s)
    return Downloads(download.rung, size_mbit, first_byte_s + transfer_s, first_byte_s, summary)
