"""Telling a measurement of the link from a download that says nothing about it."""

from agent.serving.reports import Download
from agent.store.records import DUPLICATE as DUPLICATE
from agent.store.records import INIT_SEGMENT as INIT_SEGMENT

# Players treat anything faster as a cache hit: Shaka under 5 ms, dash.js under 10 ms.
_MIN_DOWNLOAD_S = 0.005
# An init segment is a few kB whatever the rung. Even a still picture is larger than this share.
_MAX_INIT_BYTES = 4000
_MAX_INIT_SHARE = 0.05
# When most of the time is before the first byte, the rest is too short to give a rate.
MIN_TRANSFER_S = 0.002
# A download that was given up sooner, as at a seek, was still connecting or speeding up.
_MIN_ABANDONED_S = 0.5

CACHE_HIT = "cache hit"
SLEPT = "the device slept"
ENCODER_PACED = "paced by the encoder"
TOO_SHORT = "given up at once"


def why_ignored(download: Download, nominal_bytes: float) -> str | None:
    tiny = download.size_bytes <= min(_MAX_INIT_BYTES, _MAX_INIT_SHARE * nominal_bytes)
    if download.init_segment or tiny:
        return INIT_SEGMENT
    if download.from_cache or download.download_s < _MIN_DOWNLOAD_S:
        return CACHE_HIT
    return None


def why_abandoned_is_ignored(download: Download) -> str | None:
    return TOO_SHORT if download.download_s < _MIN_ABANDONED_S else None


def usable_first_byte_s(download: Download) -> float:
    return min(download.first_byte_s or 0.0, download.download_s - MIN_TRANSFER_S)


def is_repeat(download: Download, previous: Download, since_previous_s: float) -> bool:
    """The same figures, sooner than a second such download could have run."""
    transfer_s = download.download_s - (download.first_byte_s or 0)
    same = download._replace(ended_ago_s=0) == previous._replace(ended_ago_s=0)
    return same and since_previous_s < 0.5 * transfer_s
