"""The threads that run gRPC calls: two that work, and one more for each call that is stuck.

A call holds its thread while it waits for its client, so a small fixed pool can be used up. A large
one halves the call rate of a crowd, whose threads all contend for one interpreter.
"""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

WORKING_THREADS, MAX_THREADS = 2, 1024
_STUCK_AFTER_S = 0.02  # some twenty times as long as a decision takes

_Result = TypeVar("_Result")


class CallPool(Executor):
    def __init__(self) -> None:
        self.threads = 0
        self._calls: SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = SimpleQueue()
        self._busy_since_s: dict[int, float] = {}  # by thread
        self._lock, self._all_busy, self._closed = threading.Lock(), threading.Event(), False

    def start(self) -> None:
        self._top_up()
        threading.Thread(target=self._watch, name="grpc watch", daemon=True).start()

    def submit(self, fn: Callable[..., _Result], /, *args: Any, **kwargs: Any) -> Future[_Result]:
        future: Future[_Result] = Future()
        self._calls.put((future, partial(fn, *args, **kwargs)))
        return future

    def replace_this_thread(self) -> None:
        """For a call that knows that it will wait, so that nobody queues behind it meanwhile."""
        self._busy_since_s[threading.get_ident()] = -math.inf
        self._top_up()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Threads end once the queue is empty. It never waits for them."""
        with self._lock:
            self._closed = True
            self._all_busy.set()
            for _ in range(self.threads):
                self._calls.put(None)

    def _work(self) -> None:
        own = threading.get_ident()
        while queued := self._calls.get():
            self._busy_since_s[own] = time.monotonic()
            if len(self._busy_since_s) >= self.threads:
                self._all_busy.set()
            future, call = queued
            try:
                future.set_result(call())
            except Exception as error:
                future.set_exception(error)
            del self._busy_since_s[own], queued, future, call
            if self.threads > WORKING_THREADS and self._retires():
                return

    def _watch(self) -> None:
        while self._all_busy.wait() and not self._closed:
            time.sleep(_STUCK_AFTER_S)
            self._top_up()
            with self._lock:
                self._all_busy.clear()
                if self._closed or len(self._busy_since_s) >= self.threads:
                    self._all_busy.set()

    def _top_up(self) -> None:
        with self._lock:
            working = self._working()
            # Those that wait behind stuck calls may get stuck too, so each is given a thread.
            wanted = WORKING_THREADS - working + (0 if working else self._calls.qsize())
            for _ in range(0 if self._closed else min(wanted, MAX_THREADS - self.threads)):
                threading.Thread(target=self._work, name="grpc", daemon=True).start()
                self.threads += 1

    def _retires(self) -> bool:
        with self._lock:
            if is_surplus := self._working() > WORKING_THREADS:
                self.threads -= 1
                if len(self._busy_since_s) >= self.threads:
                    self._all_busy.set()
        return is_surplus

    def _working(self) -> int:
        stuck_before_s = time.monotonic() - _STUCK_AFTER_S
        starts_s = list(self._busy_since_s.values())
        return self.threads - sum(start_s < stuck_before_s for start_s in starts_s)
