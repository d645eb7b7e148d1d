"""The segments of one DASH representation: from a template, a list, or a single file's index."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from agent.proxy.errors import UnplayableError
from agent.proxy.fetch import MAX_MANIFEST_BYTES, Base, Fetcher, Resource
from agent.proxy.file_index import read_index
from agent.proxy.tracks import Segment, check_segments

_PLACEHOLDER = re.compile(r"\$(RepresentationID|Number|Bandwidth|Time|)(?:%0?(\d{1,2})[diu])?\$")
_INDEX_SEARCH_BYTES = 65_536
_ROUNDING_S = 0.01  # a period that is longer by this little has no further segment
_MAX_TEMPLATE_LENGTH = 4096


@dataclass(frozen=True)
class Representation:
    element: Element
    group: Element  # its adaptation set
    period: Element
    base: Base

    def get(self, name: str, default: str = "") -> str:
        return self.element.get(name) or self.group.get(name) or default

    @property
    def bandwidth(self) -> int:
        return int(self.get("bandwidth", "0"))

    @property
    def kind(self) -> str:
        if self.get("codecs").startswith(("stpp", "wvtt")) or "ttml" in self.get("mimeType"):
            return "text"
        return self.get("contentType") or self.get("mimeType").partition("/")[0]

    def schemes(self, tag: str) -> list[str]:
        found = self.group.findall(tag) + self.element.findall(tag)
        return [descriptor.get("schemeIdUri", "") for descriptor in found]

    def inherited(self, tag: str) -> Element | None:
        """The element as it applies here: lower levels override what higher ones say."""
        levels = (self.period, self.group, self.element)
        found = [own for level in levels if (own := level.find(tag)) is not None]
        if not found:
            return None
        merged = Element(tag, {key: value for own in found for key, value in own.items()})
        for name in {child.tag for own in found for child in own}:
            merged.extend(next(own for own in reversed(found) if own.findall(name)).findall(name))
        return merged


@dataclass(frozen=True)
class Period:
    start_s: float
    duration_s: float  # infinite while it is open
    representations: list[Representation]


async def list_segments(
    own: Representation, period: Period, span_s: tuple[float, float], fetcher: Fetcher
) -> list[Segment]:
    """Those that end within `span_s`, which is in presentation time."""
    template, listed = own.inherited("SegmentTemplate"), own.inherited("SegmentList")
    given = [one for one in (listed, template, own.inherited("SegmentBase")) if one is not None]
    info = given[0] if given else Element("SegmentBase")
    scale = int(info.get("timescale", "1"))
    offset_s = int(info.get("presentationTimeOffset", "0")) / scale
    init = _init(own, info)

    def segment(resource: Resource, media_s: float, duration_s: float) -> Segment:
        start_s = period.start_s + media_s - offset_s
        duration_s = min(duration_s, period.start_s + period.duration_s - start_s)
        check_segments(0, duration_s)
        run = round(period.start_s * 1000)
        return Segment(
            resource, start_s, start_s, duration_s, run, init, timestamp_offset_s=offset_s
        )

    if info is listed:
        entries = info.findall("SegmentURL")
        return [
            segment(
                _resource(own, entries[index], "media", "mediaRange"), at / scale, ticks / scale
            )
            for index, at, ticks in _times(info, period, span_s, len(entries))
        ]
    if info is template:
        first = int(info.get("startNumber", "1"))
        count = int(info.attrib["endNumber"]) - first + 1 if "endNumber" in info.attrib else None
        return [
            segment(
                _filled(own, info.attrib["media"], first + index, at), at / scale, ticks / scale
            )
            for index, at, ticks in _times(info, period, span_s, count)
        ]
    if own.kind == "text":
        return [segment(Resource(own.base), offset_s, period.duration_s)]

    index_range = _byte_range(info.get("indexRange")) or range(_INDEX_SEARCH_BYTES)
    # WebM's index cannot be read without the file's head, which usually lies just before it.
    head_range = init.byte_range if init and not init.reference else None
    if index_range.stop < _INDEX_SEARCH_BYTES * 16:
        start = (await fetcher.get(Resource(own.base, "", range(index_range.stop)), 2**24)).content
        head, index = start, start[index_range.start :]
    else:
        head = (await fetcher.get(Resource(own.base, "", head_range or range(4096)), 2**24)).content
        index = (await fetcher.get(Resource(own.base, "", index_range), MAX_MANIFEST_BYTES)).content
    pieces = read_index(head, index, index_range.start, offset_s + period.duration_s)
    init = init or Resource(own.base, "", range(min(pieces[0].byte_range.start, index_range.stop)))
    return [
        segment(Resource(own.base, "", piece.byte_range), piece.start_s, piece.duration_s)
        for piece in pieces
        if offset_s < piece.start_s + piece.duration_s
        and piece.start_s < offset_s + period.duration_s - _ROUNDING_S
    ]


def _times(
    info: Element, period: Period, span_s: tuple[float, float], count: int | None
) -> Iterator[tuple[int, int, int]]:
    """Each segment's index, and its start and length in the timescale's ticks."""
    scale, zero = int(info.get("timescale", "1")), int(info.get("presentationTimeOffset", "0"))
    oldest, newest = ((edge_s - period.start_s) * scale + zero for edge_s in span_s)
    period_end = (period.duration_s - _ROUNDING_S) * scale + zero
    entries = [entry.attrib for entry in info.findall("SegmentTimeline/S")]
    if not entries:
        length = info.get("duration") or str(math.ceil(period.duration_s * scale))
        entries = [{"t": str(zero), "d": length, "r": "-1"}]
    index, at, total = 0, 0, 0
    for entry, following in zip(entries, [*entries[1:], {}], strict=True):
        at, ticks, repeats = int(entry.get("t", at)), int(entry["d"]), int(entry.get("r", "0"))
        if ticks <= 0:
            raise ValueError(f"a segment lasts {ticks} ticks")
        stated = repeats + 1.0 if repeats >= 0 else (float(following.get("t", "inf")) - at) / ticks
        most = min(stated, (period_end - at) / ticks, math.inf if count is None else count - index)
        # What a timeline lists exists. What is only implied exists once its time has passed.
        if repeats < 0 and newest < period_end:
            most = min(most, math.floor((newest - at) / ticks))
        if math.isinf(most):
            raise UnplayableError("the DASH manifest does not say how long the video is")
        wanted = range(int(max(max(oldest, zero) - at, 0) // ticks), math.ceil(most))
        total += max(wanted.stop - wanted.start, 0)
        check_segments(total)
        for step in wanted:
            yield index + step, at + step * ticks, ticks
        steps = math.ceil(most if math.isinf(stated) else stated)
        index, at = index + steps, at + steps * ticks


def _init(own: Representation, info: Element) -> Resource | None:
    if template := info.get("initialization"):
        return _filled(own, template, 0, 0)
    element = info.find("Initialization")
    return None if element is None else _resource(own, element, "sourceURL", "range")


def _resource(own: Representation, element: Element, url_name: str, range_name: str) -> Resource:
    return Resource(own.base, element.get(url_name, ""), _byte_range(element.get(range_name)))


def _byte_range(text: str | None) -> range | None:
    if not text:
        return None
    first, last = map(int, text.split("-"))
    if not first <= last < 2**62:
        raise ValueError(f"byte range {text}")
    return range(first, last + 1)


def _filled(own: Representation, template: str, number: int, ticks: int) -> Resource:
    name = own.get("id")
    if len(template) + template.count("$Rep") * len(name) > _MAX_TEMPLATE_LENGTH:
        raise ValueError(f"a template is longer than {_MAX_TEMPLATE_LENGTH} characters")
    values = {"RepresentationID": name, "Number": number, "Bandwidth": own.bandwidth, "Time": ticks}
    reference = _PLACEHOLDER.sub(
        lambda found: str(values.get(found[1], "$")).zfill(int(found[2] or 0)), template
    )
    return Resource(own.base, reference)
