"""What the dashboard shows. Private to it: the keys may change."""

import json
import time
from collections.abc import Iterable
from pathlib import Path

from google.protobuf.json_format import MessageToDict

from agent.protocol import linkwise_pb2 as pb
from agent.serving.controller import Controller
from agent.serving.tallies import RecentDecision, RecentRescue
from agent.store.queries import read_latest_events
from agent.store.records import BY_DAEMON
from modem_bridge.sample import FIELD_RANGES

WINDOW_S = 180.0
_EVENTS = 8
_POINTS_PER_FIELD = 200  # about one for each pixel of its chart


def snapshot_json(controller: Controller, store: Path) -> bytes:
    # Unlike json.dumps, this encoder is plain Python, which a waiting decision can interrupt.
    return "".join(json.JSONEncoder().iterencode(snapshot(controller, store))).encode()


def snapshot(controller: Controller, store: Path) -> dict[str, object]:
    """Times are in seconds before now, so that the page needs no clock of its own."""
    now_s, tallies = controller.clock(), controller.journal.tallies()

    def in_window(entries: Iterable[RecentDecision | RecentRescue]) -> list[dict[str, object]]:
        return [
            entry._asdict() | {"time_s": entry.time_s - now_s}
            for entry in list(entries)
            if entry.time_s > now_s - WINDOW_S
        ]

    abandoned = list(tallies.abandoned.items())
    return {
        "window_s": WINDOW_S,
        "status": MessageToDict(
            controller.get_status(pb.GetStatusRequest()),
            always_print_fields_with_no_presence=True,
            preserving_proto_field_name=True,
        ),
        "decisions": in_window(tallies.recent),
        "rescues": in_window(tallies.recent_rescues),
        "totals": {
            "abandoned": sum(count for _, count in abandoned),
            "rescues": sum(count for (_, by), count in abandoned if by == BY_DAEMON),
            "wasted_bytes": tallies.wasted_bytes.total(),
            "segment_bytes": tallies.segment_bytes.total(),
        },
        "link": {
            name: [(after_s - WINDOW_S, value) for after_s, value in samples]
            for name, samples in controller.link.during(now_s - WINDOW_S, now_s, FIELD_RANGES)
            .pairs(_POINTS_PER_FIELD)
            .items()
        },
        "events": [
            {"time_s": event.time_s - time.time(), "kind": event.kind, "detail": event.detail}
            for event in read_latest_events(store, _EVENTS)
        ],
    }
