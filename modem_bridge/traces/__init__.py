"""Recorded files in, one trace type out."""

from typing import TYPE_CHECKING

from modem_bridge.traces.trace import Trace, join_traces

if TYPE_CHECKING:
    from modem_bridge.traces.files import read_trace, read_traces

__all__ = ["Trace", "join_traces", "read_trace", "read_traces"]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """The readers load on first use: the daemon needs the trace type, and none of them."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from modem_bridge.traces import files

        return getattr(files, name)
