"""What can go wrong with a stream. Messages name hosts and file names, never a signed address."""

from modem_bridge.errors import InputError


class StreamError(InputError):
    """This attempt failed. Another may work."""


class NoAnswerError(StreamError):
    """The link or the server is down, so another rung would fare no better."""


class UnplayableError(StreamError):
    """No retry will help."""


class DrmError(UnplayableError):
    def __init__(self, scheme: str) -> None:
        super().__init__(
            f"the stream is protected by DRM ({scheme[:60]!r}), which Linkwise cannot play; "
            "use the provider's own player"
        )
