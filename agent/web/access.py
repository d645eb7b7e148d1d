"""Who may do what on the web port. CORS alone keeps nobody out, so the server checks too."""

from collections.abc import Collection, Mapping

SERVICE_PATH = "/linkwise.v1.Linkwise/"
ADAPTERS_PATH = "/adapters/"
_PLAYER_CALLS = {
    SERVICE_PATH + name for name in ("OpenSession", "Decide", "CheckDownload", "CloseSession")
}
_LOOPBACK_NAMES = ("127.0.0.1", "localhost")
_PREFLIGHT_HEADERS = {
    "access-control-allow-methods": "GET, POST",
    "access-control-allow-headers": (
        "content-type, connect-protocol-version, connect-timeout-ms, x-grpc-web, x-user-agent, "
        "grpc-timeout"
    ),
    "access-control-allow-private-network": "true",  # for Chrome before version 142
    "access-control-max-age": "7200",
}


class Access:
    def __init__(self, port: int, listed_origins: Collection[str]) -> None:
        self._hosts = {f"{name}:{port}" for name in _LOOPBACK_NAMES}
        self._listed = listed_origins

    def refusal(self, path: str, headers: Mapping[str, str]) -> str | None:
        """Why the request is turned down, or None."""
        host, origin = headers.get("host", "").lower(), headers.get("origin")
        if host not in self._hosts:  # a foreign name that points here is DNS rebinding
            return "Host: use 127.0.0.1 or localhost, with the port"
        if origin is None:
            # A foreign page can embed a resource without naming itself; a link to us is harmless.
            embedded = headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
            followed_link = headers.get("sec-fetch-dest") == "document" and path == "/"
            return "another site may not embed this" if embedded and not followed_link else None
        if origin == f"http://{host}":
            return None
        if origin not in self._listed:
            return "Origin: not listed; add it with `linkwise serve --allow-origin`"
        if path in _PLAYER_CALLS or path.startswith(ADAPTERS_PATH):
            return None
        return "a listed origin may play, but not read history or change settings"

    def cors_headers(self, method: str, headers: Mapping[str, str]) -> dict[str, str]:
        """For a request that was not refused."""
        if "origin" not in headers:
            return {"vary": "origin"}
        return {
            "access-control-allow-origin": headers["origin"],
            "access-control-expose-headers": "grpc-status, grpc-message, grpc-status-details-bin",
            "vary": "origin",
            **(_PREFLIGHT_HEADERS if method == "OPTIONS" else {}),
        }
