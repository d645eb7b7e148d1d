"""Recorded files in, one trace type out."""

from modem_bridge.traces.files import read_trace, read_traces
from modem_bridge.traces.trace import Trace, join_traces

__all__ = ["Trace", "join_traces", "read_trace", "read_traces"]
