"""A live origin with no encoder: it releases the ready-made video by the clock."""

import re
import time
from datetime import UTC, datetime

from packaging_parts import (
    PART_S,
    PARTS,
    RUNGS,
    SEGMENT_S,
    SEGMENTS,
    dash_manifest,
    dash_period,
    dash_rung,
    dash_template,
    hls_entries,
    hls_level,
    hls_playlist,
    segment_parts,
)

_TICKS_PER_S = 16384  # as ffmpeg chooses for 4 frames a second


class Live:
    """The video as a broadcast that is `age_s` old now, and loops."""

    def __init__(self, folder, age_s):
        self._folder, self._began_s = folder, time.time() - age_s

    @property
    def age_s(self):
        return time.time() - self._began_s

    def read(self, name, query):
        """live.* has whole segments. live-low.* is low-latency DASH and HLS."""
        stem, _, kind = name.partition(".")
        if part := re.fullmatch(r"live-part(\d)-stream(\d)-(\d+)", stem):
            return self._part(int(part[2]), int(part[3]) - 1, int(part[1]))
        if kind == "m4s":
            return b"".join(self.encode(name))
        if kind == "time":
            return self._clock(self.age_s).encode()
        if kind == "mpd":
            return self._mpd("low" in stem).encode()
        if not stem[-1].isdigit():
            return hls_playlist(
                *(hls_level(rung, f"{stem}-{rung}.m3u8") for rung in RUNGS)
            ).encode()
        if wanted := re.search(r"_HLS_msn=(\d+)(?:&_HLS_part=(\d+))?", query):
            self._wait(int(wanted[1]), int(wanted[2] or PARTS - 1))
        return self._playlist(int(stem[-1]), "low" in stem).encode()

    def encode(self, name):
        rung, number = map(int, re.findall(r"\d+", name)[:2])
        return (self._part(rung, number - 1, part) for part in range(PARTS))

    def _wait(self, index, part):
        time.sleep(max(self._began_s + index * SEGMENT_S + (part + 1) * PART_S - time.time(), 0))

    def _part(self, rung, index, part):
        self._wait(index, part)
        lap, index = divmod(index, SEGMENTS)
        moof, mdat = segment_parts(self._folder, rung, index)[part]
        at = moof.index(b"tfdt") + 8
        ticks = int.from_bytes(moof[at : at + 8]) + lap * SEGMENTS * SEGMENT_S * _TICKS_PER_S
        return moof[:at] + ticks.to_bytes(8) + moof[at + 8 :] + mdat

    def _clock(self, at_s):
        moment = datetime.fromtimestamp(self._began_s + at_s, UTC)
        return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")

    def _mpd(self, is_low):
        early = 'duration="2" availabilityTimeOffset="1.5" availabilityTimeComplete="false"'
        templates = (
            dash_template(r, "chunked", early) if is_low else dash_template(r, "live")
            for r in RUNGS
        )
        return dash_manifest(
            '<ServiceDescription id="0"><Latency target="2000"/></ServiceDescription>' * is_low,
            dash_period(map(dash_rung, RUNGS, templates)),
            '<UTCTiming schemeIdUri="urn:mpeg:dash:utc:http-xsdate:2014" '
            'value="/media/live.time"/>',
            attributes=f'type="dynamic" availabilityStartTime="{self._clock(0)}" '
            'minimumUpdatePeriod="PT500S" timeShiftBufferDepth="PT60S" '
            'maxSegmentDuration="PT2S"',
        )

    def _playlist(self, rung, is_low):
        whole, extra = divmod(int(self.age_s / PART_S), PARTS)
        lines = ["#EXT-X-TARGETDURATION:2", "#EXT-X-MEDIA-SEQUENCE:0"]
        lines += ["#EXT-X-SERVER-CONTROL:CAN-BLOCK-RELOAD=YES,PART-HOLD-BACK=1.5"] * is_low
        lines += [f"#EXT-X-PART-INF:PART-TARGET={PART_S}"] * is_low
        lines += [
            f'#EXT-X-MAP:URI="init-stream{rung}.m4s"',
            f"#EXT-X-PROGRAM-DATE-TIME:{self._clock(0)}",
        ]
        address = f'URI="live-part{{}}-stream{rung}-{{:05}}.m4s"'
        for index, entry in enumerate(hls_entries(rung, "live", [SEGMENT_S] * (whole + 1))):
            if is_low and index >= whole - 3:
                lines += [
                    f"#EXT-X-PART:DURATION={PART_S},{address.format(part, index + 1)}"
                    + ",INDEPENDENT=YES" * (part == 0)
                    for part in range(PARTS if index < whole else extra)
                ]
            lines += [entry] * (index < whole)
        lines += [f"#EXT-X-PRELOAD-HINT:TYPE=PART,{address.format(extra, whole + 1)}"] * is_low
        return hls_playlist(*lines)
