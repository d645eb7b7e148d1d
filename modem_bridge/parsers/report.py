"""Reading the bundle that `linkwise doctor --report` writes. See docs/storage.md."""

import base64
import json

from pydantic import BaseModel, ConfigDict

from modem_bridge.errors import InputError
from modem_bridge.sample import LinkSample

VERSION_KEY = "linkwise_report"
FORMAT_VERSION = 1


class ReportedSource(BaseModel):
    model_config = ConfigDict(defer_build=True)  # the daemon loads this module and reads no report

    source: str  # its spec
    kind: str
    fields: list[str] = []
    remedy: str | None = None
    reply: str = ""  # for DIAG, a .qmdl file in base64
    samples: list[LinkSample] = []  # only where there is no reply to parse again

    def capture(self) -> bytes:
        try:
            return base64.b64decode(self.reply)
        except ValueError:
            raise InputError("its DIAG capture is damaged; attach the report again") from None


def is_report(text: str) -> bool:
    return text.lstrip().startswith("{") and f'"{VERSION_KEY}"' in text


def reported_sources(text: str) -> list[ReportedSource]:
    try:
        report = json.loads(text)
        if report[VERSION_KEY] > FORMAT_VERSION:
            raise InputError("written by a newer release; upgrade Linkwise")
        return [ReportedSource.model_validate(entry) for entry in report["sources"]]
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, RecursionError):
        raise InputError("not a whole report; write one with `linkwise doctor --report`") from None
