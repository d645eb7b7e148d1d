"""What the dashboard shows. Private to it: the keys may change."""

import json
import time
from pathlib import Path

from google.protobuf.json_format import MessageToDict

from agent.protocol import linkwise_pb2 as pb
from agent.serving.controller import Controller
from agent.store.queries import read_latest_events
from modem_bridge.sample import FIELD_RANGES

WINDOW_S = 180.0
_EVENTS = 8
_POINTS_PER_FIELD = 200  # about one for each pixel of its chart


def snapshot_json(controller: Controller, store: Path) -> bytes:
    # Unlike json.dumps, this encoder is plain Python, which a waiting decision can interrupt.
    return "".join(json.JSONEncoder().iterencode(snapshot(controller, store))).encode()


def snapshot(controller: Controller, store: Path) -> dict[str, object]:
    """Times are in seconds before now, so that the page needs no clock of its own."""
    now_s = controller.clock()
    return {
        "window_s": WINDOW_S,
        "status": MessageToDict(
            controller.get_status(pb.GetStatusRequest()),
            always_print_fields_with_no_presence=True,
            preserving_proto_field_name=True,
        ),
        "decisions": [
            decision._replace(time_s=decision.time_s - now_s)._asdict()
            for decision in list(controller.journal.recent)
            if decision.time_s > now_s - WINDOW_S
        ],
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
