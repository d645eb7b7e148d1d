"""gRPC's health and reflection services. Each of their streams holds a thread while it is open."""

import threading
from collections.abc import Iterator

import grpc
from grpc_health.v1 import health_pb2_grpc
from grpc_health.v1.health import SERVICE_NAME as HEALTH_SERVICE
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_reflection.v1alpha import reflection, reflection_pb2_grpc

from agent.serving.call_pool import MAX_THREADS, CallPool

MAX_STREAMS = MAX_THREADS // 4


class Introspection(health_pb2_grpc.HealthServicer):  # type: ignore[misc]
    """The library's own health service is not used. It holds a lock while it waits on a watcher,
    and gRPC's only polling thread takes that lock when a watcher leaves, which stops every call.
    """

    def __init__(self, server: grpc.Server, pool: CallPool, service_name: str) -> None:
        self._services = "", service_name  # the empty name stands for the whole server
        self._reflection = reflection.ReflectionServicer(
            (service_name, HEALTH_SERVICE, reflection.SERVICE_NAME)
        )
        self._pool, self._status = pool, HealthCheckResponse.SERVING
        self._room = threading.Semaphore(MAX_STREAMS)
        self._watches: set[threading.Event] = set()
        health_pb2_grpc.add_HealthServicer_to_server(self, server)
        reflection_pb2_grpc.add_ServerReflectionServicer_to_server(self, server)

    def announce_stop(self) -> None:
        self._status = HealthCheckResponse.NOT_SERVING
        for woken in self._watches.copy():
            woken.set()

    def Check(
        self, request: HealthCheckRequest, context: grpc.ServicerContext
    ) -> HealthCheckResponse:
        if request.service not in self._services:
            context.abort(grpc.StatusCode.NOT_FOUND, f"service: give {self._services[1]}")
        return HealthCheckResponse(status=self._status)

    def Watch(
        self, request: HealthCheckRequest, context: grpc.ServicerContext
    ) -> Iterator[HealthCheckResponse]:
        self._admit(context)
        is_known, woken = request.service in self._services, threading.Event()
        self._watches.add(woken)
        try:
            status = self._status if is_known else HealthCheckResponse.SERVICE_UNKNOWN
            yield HealthCheckResponse(status=status)
            if context.add_callback(woken.set):
                woken.wait()
            if is_known and self._status != status:
                yield HealthCheckResponse(status=self._status)
        finally:
            self._watches.discard(woken)

    def ServerReflectionInfo(
        self, requests: Iterator[object], context: grpc.ServicerContext
    ) -> Iterator[object]:
        self._admit(context)
        return self._reflection.ServerReflectionInfo(requests, context)

    def _admit(self, context: grpc.ServicerContext) -> None:
        if not self._room.acquire(blocking=False):
            context.abort(
                grpc.StatusCode.RESOURCE_EXHAUSTED,
                f"{MAX_STREAMS} reflection streams and health watches are open; close some first",
            )
        if not context.add_callback(self._room.release):  # it has ended already
            self._room.release()
        self._pool.replace_this_thread()
