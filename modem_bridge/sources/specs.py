"""Sources by their `--source` spec: KIND or KIND:ARGUMENT."""

from modem_bridge.errors import InputError
from modem_bridge.sources.counter import CounterSource
from modem_bridge.sources.replay import ReplaySource
from modem_bridge.sources.source import Source
from modem_bridge.traces import join_traces, read_traces


def open_source(spec: str, now_s: float) -> Source | None:
    kind, _, argument = spec.partition(":")
    if spec == "none":
        return None
    if kind == "counter" or spec == "auto":
        return CounterSource(argument or None)
    if kind == "replay" and argument:
        trace = join_traces(read_traces([argument]))
        if not trace.link:
            raise InputError(f"source: {argument} holds no radio values to replay; use a modem log")
        return ReplaySource(trace, trace.link, now_s)
    raise InputError(
        f"source: got {spec!r}; choose auto, counter[:INTERFACE], replay:TRACE or none"
    )
