"""Reading a DASH manifest (ISO/IEC 23009-1): its periods, and the tracks that run through them."""

import asyncio
import logging
import math
import re
import time
from codecs import BOM_UTF8
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import partial
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from agent.proxy.dash_segments import Period, Representation, list_segments
from agent.proxy.errors import DrmError, StreamError, UnplayableError
from agent.proxy.fetch import MAX_MANIFEST_BYTES, Base, Fetched, Fetcher, Resource
from agent.proxy.tracks import Listing, Presentation, Segment, Track, check_segments

_log = logging.getLogger(__name__)
_FRESH_S = 0.4  # tracks that reload within this time share one request
_TRUSTED_CLOCK_S = 2.0  # the Date header counts whole seconds, and takes time to arrive
_LIVE_WINDOW_S = 120.0  # no player starts further back than this
_UNITS_S = (365 * 86_400, 30 * 86_400, 86_400, 3600, 60, 1)
_DURATION = re.compile(
    r"P(?:N Y)?(?:N M)?(?:N D)?(?:T(?:N H)?(?:N M)?(?:N S)?)?".replace("N ", r"([\d.]+)")
)


def is_mpd(content: bytes) -> bool:
    return bool(re.search(rb"<(\w+:)?MPD[\s>]", content[:8192].replace(b"\0", b"")))


def read_dash(fetcher: Fetcher, fetched: Fetched) -> Presentation:
    manifest = _Manifest(fetcher, fetched)
    with _faults_named():
        periods = manifest.document.periods
        # The longest period is the programme, and the others are more likely advertisements.
        main = periods[-1] if manifest.document.live else max(periods, key=lambda p: p.duration_s)
        video, audio, text = (_usable(main, kind) for kind in ("video", "audio", "text"))
        if not video:
            video, audio = [one for one in audio if one.group is audio[0].group], []
        if not video:
            raise UnplayableError("the DASH manifest names neither picture nor sound")
        if any(one.get("mimeType") != "text/vtt" for one in text):
            _log.warning("subtitles that are not plain WebVTT are left out")

        def track(one: Representation) -> Track:
            return Track(
                partial(manifest.read, one),
                bitrate_kbps=one.bandwidth / 1000,
                height=int(one.get("height", "0")) or None,
                codecs=one.get("codecs").lower(),
                name=one.group.findtext("Label") or one.get("lang"),
                language=one.get("lang"),
                default=one.kind == "audio" and one.group.find("Role[@value='main']") is not None,
            )

        return Presentation(
            [track(one) for one in video],
            [track(one) for one in _one_per_group(audio)],
            [track(one) for one in text if one.get("mimeType") == "text/vtt"],
        )


def _usable(period: Period, kind: str) -> list[Representation]:
    offered = [
        one
        for one in period.representations
        if one.kind == kind and not any("trickmode" in s for s in one.schemes("EssentialProperty"))
    ]
    clear = [one for one in offered if not one.schemes("ContentProtection")]
    if offered and not clear:
        raise DrmError(offered[0].schemes("ContentProtection")[-1])
    return clear


def _one_per_group(audio: list[Representation]) -> list[Representation]:
    """Sound does not adapt: each adaptation set plays its middle bitrate."""
    groups: dict[Element, list[Representation]] = {}
    for one in sorted(audio, key=lambda one: one.bandwidth):
        groups.setdefault(one.group, []).append(one)
    in_order = dict.fromkeys(one.group for one in audio)
    return [groups[group][len(groups[group]) // 2] for group in in_order]


@dataclass(frozen=True)
class _Document:
    periods: list[Period]
    live: bool
    began_at_s: float  # the Unix time of the presentation's zero, by this machine's clock
    window_s: float
    location: Resource


class _Manifest:
    def __init__(self, fetcher: Fetcher, fetched: Fetched) -> None:
        self.document = _parse(fetched)
        self._fetcher, self._read_at_s, self._reloading = fetcher, time.monotonic(), asyncio.Lock()

    async def read(self, wanted: Representation) -> Listing:
        async with self._reloading:
            if self.document.live and time.monotonic() - self._read_at_s > _FRESH_S:
                location = self.document.location
                self.document = _parse(await self._fetcher.get(location, MAX_MANIFEST_BYTES))
                self._read_at_s = time.monotonic()
        document, span_s = self.document, (-math.inf, math.inf)
        if document.live:
            now_s = time.time() - document.began_at_s
            span_s = (now_s - document.window_s, now_s)
        segments: list[Segment] = []
        with _faults_named():
            for period in document.periods:
                if own := _counterpart(wanted, period):
                    segments += await list_segments(own, period, span_s, self._fetcher)
                    check_segments(len(segments))
        last_end_s = document.periods[-1].start_s + document.periods[-1].duration_s
        if not segments and not document.live:
            raise UnplayableError("the DASH manifest lists no segments")
        return Listing(segments, ended=span_s[1] >= last_end_s)


def _counterpart(wanted: Representation, period: Period) -> Representation | None:
    """Each period has representations of its own, so a track goes on in the most similar."""
    return min(
        _usable(period, wanted.kind),
        key=lambda one: (
            one.get("codecs")[:3] != wanted.get("codecs")[:3],
            one.get("lang") != wanted.get("lang"),
            abs(one.bandwidth - wanted.bandwidth),
            one.get("id") != wanted.get("id"),
        ),
        default=None,
    )


@contextmanager
def _faults_named() -> Iterator[None]:
    try:
        yield
    except StreamError:
        raise
    except DefusedXmlException:
        raise UnplayableError("the DASH manifest declares XML entities, which is refused") from None
    except (ParseError, ValueError, LookupError, ArithmeticError) as error:
        raise StreamError(f"the DASH manifest is malformed ({error!s:.80})") from None


def _parse(fetched: Fetched) -> _Document:
    with _faults_named():
        root = ElementTree.fromstring(fetched.content.removeprefix(BOM_UTF8).lstrip())
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
        live = root.get("type") == "dynamic"
        began_at_s = 0.0
        if live:
            began = datetime.fromisoformat(root.attrib["availabilityStartTime"])
            began_at_s = began.replace(tzinfo=began.tzinfo or UTC).timestamp()
            began_at_s += _clock_lead_s(fetched.date)
        window_s = min(_seconds(root.get("timeShiftBufferDepth"), math.inf), _LIVE_WINDOW_S)
        location = Resource(fetched.base, root.findtext("Location") or "")
        return _Document(_periods(root, fetched.base), live, began_at_s, window_s, location)


def _clock_lead_s(date: str | None) -> float:
    """How far this machine's clock is ahead of the server's, if that is clear."""
    with suppress(ValueError, TypeError):
        lead_s = time.time() - parsedate_to_datetime(date or "").timestamp()
        if abs(lead_s) > _TRUSTED_CLOCK_S:
            return lead_s
    return 0.0


def _periods(root: Element, base: Base) -> list[Period]:
    elements = root.findall("Period")
    if not elements:
        raise UnplayableError("the DASH manifest has no period")
    periods, end_s = [], 0.0
    for element, following in zip(elements, [*elements[1:], None], strict=True):
        start_s = _seconds(element.get("start"), end_s)
        if math.isinf(start_s):  # announced, but not yet placed
            break
        stated = (
            root.get("mediaPresentationDuration") if following is None else following.get("start")
        )
        end_s = start_s + _seconds(element.get("duration"), _seconds(stated, math.inf) - start_s)
        representations = [
            Representation(own, group, element, _base(base, root, element, group, own))
            for group in element.findall("AdaptationSet")
            for own in group.findall("Representation")
        ]
        periods.append(Period(start_s, end_s - start_s, representations))
    return periods


def _base(base: Base, *levels: Element) -> Base:
    for level in levels:
        base = base.join(level.findtext("BaseURL") or "")
    return base


def _seconds(duration: str | None, default_s: float) -> float:
    if duration is None:
        return default_s
    if not (found := _DURATION.fullmatch(duration.strip())):
        raise ValueError(f"{duration!r} is no duration")
    return sum(float(n or 0) * unit_s for n, unit_s in zip(found.groups(), _UNITS_S, strict=True))
