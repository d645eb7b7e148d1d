"""The daemon's state in Prometheus's text format."""

from collections.abc import Iterator, Mapping
from itertools import accumulate

from prometheus_client import generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from agent.protocol import linkwise_pb2 as pb
from agent.serving.controller import Controller
from agent.serving.tallies import LATENCY_BOUNDS_S

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
Values = float | Mapping[str, float] | Mapping[tuple[str, str], float]


def _family(name: str, meaning: str, values: Values, *labels: str) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"linkwise_{name}", meaning, labels=labels)
    for key, value in list(values.items()) if isinstance(values, Mapping) else [((), values)]:
        family.add_metric([key] if isinstance(key, str) else key, value)
    return family


class Metrics(Collector):
    def __init__(self, controller: Controller) -> None:
        self._controller = controller

    def render(self) -> bytes:
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        tallies = self._controller.journal.tallies()
        status = self._controller.get_status(pb.GetStatusRequest())
        tuner = status.tuner
        yield _family("decisions_total", "Decisions.", tallies.decisions, "arm", "policy")
        yield _family(
            "stall_seconds_total", "Stalls that players reported.", tallies.stall_s, "arm"
        )
        yield _family(
            "abandoned_downloads_total", "Downloads given up.", tallies.abandoned, "arm", "by"
        )
        yield _family(
            "wasted_bytes_total", "Bytes of those downloads.", tallies.wasted_bytes, "arm"
        )
        yield _family("segment_bytes_total", "Bytes of segments.", tallies.segment_bytes, "arm")
        yield _family("fallbacks_total", "Failures of a policy.", status.fallbacks)
        yield _family("open_sessions", "Sessions now open.", status.open_sessions)
        yield _family("store_dropped_rows_total", "Rows not written.", status.store_dropped_rows)
        yield _family("tuner_cpu_seconds_total", "The tuner's CPU time.", tuner.cpu_s)
        yield _family("tuner_memory_bytes", "The tuner's memory.", tuner.memory_mb * 1e6)
        yield _family("tuner_failures_total", "Failed tuning rounds.", tuner.failures)
        yield _family("link", "The newest value of each link field.", dict(status.link), "field")
        working = {source.name: float(not source.problem) for source in status.sources}
        yield _family("source_up", "Whether a link source works.", working, "source")
        for name, meaning in (
            ("stage", "Downloads measured."),
            ("promotions", "Columns promoted since the last reset."),
            ("rollbacks", "Columns rolled back since the last reset."),
            ("estimated_gain_qoe", "The serving column's lead over the offline policy."),
        ):
            by_network = {network.network: getattr(network, name) for network in status.networks}
            yield _family(name, meaning, by_network, "network")
        bounds = [floatToGoString(bound_s) for bound_s in LATENCY_BOUNDS_S]  # type: ignore[no-untyped-call]
        yield HistogramMetricFamily(
            "linkwise_decision_seconds",
            "Time spent on a decision, without the transport.",
            list(zip(bounds, accumulate(tallies.latency_counts), strict=True)),
            tallies.latency_sum_s,
        )
