"""Steering GStreamer's adaptivedemux2: python3 examples/gstreamer_player.py MANIFEST_URL WEB_URL

It needs PyGObject and the "good" plugins, and speaks Connect's JSON to the daemon's web port, so
the system's Python will do. The element names neither its ladder nor a fragment's size and time:
the ladder is read from the DASH manifest, and downloads are estimated from `current-bandwidth`.
"""

import json
import sys
from typing import Any
from urllib.request import ProxyHandler, Request, build_opener, urlopen
from xml.etree import ElementTree

import gi

gi.require_version("Gst", "1.0")
from gi.repository import Gst  # noqa: E402

DEADLINE_S = 0.25  # the call holds up the element's next download
BUFFER_TARGET_S = 30
DIRECT = build_opener(ProxyHandler({}))


def call(method: str, request: dict[str, Any]) -> dict[str, Any]:
    url, body = f"{sys.argv[2]}/linkwise.v1.Linkwise/{method}", json.dumps(request).encode()
    post = Request(url, body, {"content-type": "application/json"})
    with DIRECT.open(post, timeout=DEADLINE_S) as response:
        return dict(json.load(response))


class Steering:
    def __init__(self, manifest_url: str) -> None:
        with urlopen(manifest_url) as response:
            manifest = ElementTree.parse(response)
        video = manifest.findall(".//{*}AdaptationSet[@contentType='video']")[0]
        timing = video.findall(".//{*}SegmentTemplate")[0].attrib
        self.segment_s = int(timing["duration"]) / int(timing.get("timescale", 1))
        self.ladder_bps = [int(r.attrib["bandwidth"]) for r in video.findall("{*}Representation")]
        self.current_bps = min(self.ladder_bps)
        self.session_id = ""

    def on_fragment(self, demuxer: Any, _: object) -> None:
        size_bits = self.current_bps * self.segment_s
        rate_bps = max(demuxer.get_property("current-bandwidth"), 1000)
        download = {"rungId": str(self.current_bps), "sizeBytes": int(size_bits / 8)}
        report = {
            "lastDownload": {**download, "downloadS": size_bits / rate_bps},
            "bufferS": demuxer.get_property("current-level-time-video") / Gst.SECOND,
        }
        try:
            self.session_id = self.session_id or self.open_session()
            reply = call("Decide", {"sessionId": self.session_id, **report})
        except OSError:
            self.session_id, reply = "", {}
        chosen_bps = int(reply.get("rungId", 0))
        # Zero hands the choice back to the element.
        demuxer.set_property("connection-bitrate", chosen_bps and chosen_bps + 1)
        fitting = (bps for bps in self.ladder_bps if bps <= 0.8 * rate_bps)
        self.current_bps = chosen_bps or max(fitting, default=min(self.ladder_bps))
        print(self.current_bps, reply.get("reason", "the element's own choice"), flush=True)

    def open_session(self) -> str:
        stream = {
            "ladder": [{"id": str(bps), "bitrateKbps": bps / 1000} for bps in self.ladder_bps],
            "segmentS": self.segment_s,
            "bufferTargetS": BUFFER_TARGET_S,
            "player": Gst.version_string(),
        }
        return str(call("OpenSession", stream)["sessionId"])


def main() -> None:
    Gst.init(None)
    steering, player = Steering(sys.argv[1]), Gst.ElementFactory.make("playbin3")

    def on_element(_: object, element: Any) -> None:
        if element.get_factory().get_name() == "dashdemux2":
            element.connect("notify::current-bandwidth", steering.on_fragment)

    player.connect("element-setup", on_element)
    player.set_property("uri", sys.argv[1])
    if "--headless" in sys.argv:
        for sink in ("video-sink", "audio-sink"):
            player.set_property(sink, Gst.ElementFactory.make("fakesink"))
    player.set_state(Gst.State.PLAYING)
    ends = Gst.MessageType.EOS | Gst.MessageType.ERROR
    message = player.get_bus().timed_pop_filtered(Gst.CLOCK_TIME_NONE, ends)
    player.set_state(Gst.State.NULL)
    if message.type == Gst.MessageType.ERROR:
        sys.exit(message.parse_error()[0].message)


if __name__ == "__main__":
    main()
