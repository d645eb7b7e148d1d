"""From an address to the rungs that can stand in for one another."""

import asyncio
import logging
import time
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

from agent.proxy import dash, hls
from agent.proxy.errors import NoAnswerError, StreamError, UnplayableError
from agent.proxy.fetch import MAX_MANIFEST_BYTES, Base, Fetcher, Resource, describe, parse_url
from agent.proxy.reach import Reach
from agent.proxy.tracks import ALIGNED_S, MAX_TRACKS, Listing, Presentation, Schedule, Track

_log = logging.getLogger(__name__)
MAX_RUNGS = 32  # the protocol's limit
_MANIFEST_TIMEOUT_S = 30.0
_STRAGGLER_S = 3.0  # how long the start waits for the other rungs, once one has loaded
# The first are the most widely decoded, and the only ones that MPEG-TS can carry.
_CODEC_FAMILIES = (("avc",), ("hvc", "hev"), ("vp9", "vp09"), ("av01",))


@dataclass
class Stream:
    """`rungs` rise in bitrate, and all follow `schedule`."""

    rungs: list[Track]
    audio: list[Track]
    subtitles: list[Track]
    schedule: Schedule
    live: bool
    shared_clock: bool

    async def refresh(self, track: Track) -> None:
        listing = await _read(track, self.live)
        if track in self.rungs:
            self.schedule.extend(listing)


async def open_stream(fetcher: Fetcher, url: str, max_height: int | None) -> Stream:
    try:
        async with asyncio.timeout(_MANIFEST_TIMEOUT_S):
            offered = await _read_manifest(fetcher, url)
            rungs = _one_codec(_within_height(offered.rungs, max_height))
            listings = await _load(_thinned(rungs))
    except TimeoutError:
        raise NoAnswerError(
            f"{describe(parse_url(url))}: no whole manifest came in {_MANIFEST_TIMEOUT_S:g} s"
        ) from None
    live = not all(listing.ended for listing in listings.values())
    for rung, listing in listings.items():
        listings[rung] = _placed(listing, live)
        rung.schedule.extend(listings[rung])
    rungs = _lined_up(list(listings), live)
    schedule = Schedule()
    for rung in rungs if live else rungs[:1]:
        schedule.extend(listings[rung])
    audio = sorted(offered.audio[:MAX_TRACKS], key=lambda track: not track.default)
    subtitles = offered.subtitles[:MAX_TRACKS]
    return Stream(rungs, audio, subtitles, schedule, live, offered.shared_clock or live)


async def _read_manifest(fetcher: Fetcher, url: str) -> Presentation:
    # The user chose this address, so it may be anywhere.
    fetched = await fetcher.get(Resource(Base(url, Reach.LOCAL)), MAX_MANIFEST_BYTES, text=True)
    if hls.is_playlist(fetched.content):
        return hls.read_hls(fetcher, fetched)
    if dash.is_mpd(fetched.content):
        return dash.read_dash(fetcher, fetched)
    if b"<html" in fetched.content[:4096].lower():
        remedy = "it is a web page. yt-dlp or Streamlink can find its manifest (docs/play.md)"
    else:
        remedy = "give a .m3u8 or .mpd address, or hand a plain media file to the player itself"
    raise UnplayableError(f"{describe(parse_url(url))} is no HLS or DASH manifest; {remedy}")


def _placed(listing: Listing, live: bool) -> Listing:
    """On demand, HLS tracks all start at zero, whatever numbers their playlists count from."""
    if live or listing.timed:
        return listing
    first_run = listing.segments[0].run
    segments = listing.segments
    if segments[0].position or first_run:
        segments = [
            replace(one, position=index, run=one.run - first_run)
            for index, one in enumerate(segments)
        ]
    return Listing(segments, ended=True)


async def _read(track: Track, live: bool) -> Listing:
    listing = _placed(await track.read(), live)
    track.schedule.extend(listing)
    return listing


def _within_height(rungs: Sequence[Track], max_height: int | None) -> list[Track]:
    rungs = sorted(rungs, key=lambda rung: rung.bitrate_kbps or 0)
    if max_height is None:
        return rungs
    if not any(rung.height for rung in rungs):
        _log.warning("the manifest gives no heights, so --max-height does nothing")
    if fitting := [rung for rung in rungs if (rung.height or 0) <= max_height]:
        return fitting
    _log.warning("no rung is as small as --max-height; playing the lowest, %s", rungs[0].label)
    return rungs[:1]


def _grouped(rungs: Sequence[Track], key: Callable[[Track], Hashable]) -> list[list[Track]]:
    groups: dict[Hashable, list[Track]] = {}
    for rung in rungs:
        groups.setdefault(key(rung), []).append(rung)
    return list(groups.values())


def _family(rung: Track) -> int:
    """A rung that does not say is most likely H.264."""
    matches = (rung.codecs.startswith(names) or not rung.codecs for names in _CODEC_FAMILIES)
    return next((index for index, match in enumerate(matches) if match), len(_CODEC_FAMILIES))


def _one_codec(rungs: Sequence[Track]) -> list[Track]:
    """A player keeps one decoder for the whole stream."""
    return max(_grouped(rungs, _family), key=lambda group: (len(group), -_family(group[0])))


def _thinned(rungs: list[Track]) -> list[Track]:
    if len(rungs) <= MAX_RUNGS:
        return rungs
    return [rungs[step * (len(rungs) - 1) // (MAX_RUNGS - 1)] for step in range(MAX_RUNGS)]


async def _read_twice(track: Track) -> Listing:
    try:
        return await track.read()
    except UnplayableError:
        raise
    except StreamError:
        return await track.read()


async def _load(rungs: Sequence[Track]) -> dict[Track, Listing]:
    """The rungs whose segments can be listed. Raises if there is none."""
    began_s = time.monotonic()
    tasks = {rung: asyncio.create_task(_read_twice(rung)) for rung in rungs}
    try:
        for next_done in asyncio.as_completed(tasks.values()):
            try:
                await next_done
                break
            except StreamError:
                continue
        await asyncio.wait(tasks.values(), timeout=_STRAGGLER_S + 3 * (time.monotonic() - began_s))
        listings, errors = {}, {}
        for rung, task in tasks.items():
            try:
                if not task.done():
                    raise NoAnswerError("its playlist did not come in time")
                if not task.result().segments:
                    raise StreamError("the live stream has no segments yet; try again shortly")
                listings[rung] = task.result()
            except StreamError as error:
                errors[rung] = error
    finally:
        for task in tasks.values():
            task.cancel()
    if not listings:
        raise errors[rungs[0]]
    for rung, cause in errors.items():
        _log.warning("%s is left out: %s", rung.label, cause)
    return listings


def _lines_up(one: Schedule, other: Schedule, live: bool) -> bool:
    if live:  # the windows were read at different moments, so they need only overlap
        return any(other.matching(segment) for segment in one.segments[-20:])
    return abs(len(one.segments) - len(other.segments)) <= 1 and all(
        abs(own.start_s - its.start_s) <= ALIGNED_S
        for own, its in zip(one.segments, other.segments, strict=False)
    )


def _lined_up(rungs: list[Track], live: bool) -> list[Track]:
    """The largest set of rungs that are cut at the same times, or else a middle rung."""
    leaders: list[Track] = []

    def leader_of(rung: Track) -> Track:
        leaders.append(rung)
        return next(one for one in leaders if _lines_up(one.schedule, rung.schedule, live))

    groups = _grouped(rungs, leader_of)
    largest = [group for group in groups if len(group) == max(map(len, groups))]
    chosen = largest[(len(largest) - 1) // 2]
    if len(chosen) < len(rungs):
        _log.warning(
            "the rungs do not line up (their segments are cut at other times); playing only %s",
            ", ".join(rung.label for rung in chosen),
        )
    return chosen
