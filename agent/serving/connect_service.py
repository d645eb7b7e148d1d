"""The Connect and gRPC-Web front end: a thin wrapper around the same controller as gRPC's."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from connectrpc.code import Code
from connectrpc.errors import ConnectError

from agent.protocol.linkwise_connect import LinkwiseASGIApplication
from agent.serving.controller import Controller
from agent.serving.requests import MAX_MESSAGE_BYTES
from agent.serving.session_table import OverLimitError, UnknownSessionError
from modem_bridge.errors import InputError

_CODES = {
    InputError: Code.INVALID_ARGUMENT,
    UnknownSessionError: Code.NOT_FOUND,
    OverLimitError: Code.RESOURCE_EXHAUSTED,
}
_Request = TypeVar("_Request")
_Reply = TypeVar("_Reply")


def _endpoint(
    method: Callable[[_Request], _Reply], *, may_block: bool = False
) -> Callable[[_Request, Any], Coroutine[Any, Any, _Reply]]:
    async def call(request: _Request, _: Any) -> _Reply:
        try:
            return await asyncio.to_thread(method, request) if may_block else method(request)
        except tuple(_CODES) as error:
            raise ConnectError(_CODES[type(error)], str(error)) from None

    return call


class _Service:
    def __init__(self, controller: Controller) -> None:
        self.open_session = _endpoint(controller.open_session)
        self.decide = _endpoint(controller.decide)
        self.check_download = _endpoint(controller.check_download)
        self.close_session = _endpoint(controller.close_session)
        self.push_link_samples = _endpoint(controller.push_link_samples)
        self.get_status = _endpoint(controller.get_status, may_block=True)
        self.control_tuning = _endpoint(controller.control_tuning, may_block=True)


def connect_application(controller: Controller) -> LinkwiseASGIApplication:
    return LinkwiseASGIApplication(_Service(controller), read_max_bytes=MAX_MESSAGE_BYTES)
