"""Who may reach the proxy, and whom the proxy may reach. Every server here is the test's own."""

import gzip
import shutil
import ssl
import subprocess
from urllib.parse import urljoin, urlsplit

import httpx
import psutil
import pytest
import streams
from clips import assert_whole, decode
from origins import Origin, proxied, redirect

from agent.proxy import fetch, transport
from agent.proxy.errors import StreamError
from agent.proxy.reach import Reach, reach_of
from agent.proxy.transport import Network

PUBLIC, PRIVATE, LOCAL = "127.0.0.2", "127.0.0.3", "127.0.0.1"


class Pretend(Network):
    """Three loopback addresses stand for the three kinds, so no fault could reach further."""

    def __init__(self, **names):
        self.names = names

    async def resolve(self, host, port):
        found = self.names.get(host, [host])
        found = found() if callable(found) else found
        assert set(found) <= {PUBLIC, PRIVATE, LOCAL}
        return found

    def reach_of(self, address):
        return {PUBLIC: Reach.PUBLIC, PRIVATE: Reach.PRIVATE, LOCAL: Reach.LOCAL}[address]


def play_through(url, **fields):
    with proxied(url, **{"network": Pretend(), **fields}) as playback:
        return decode(playback.url)


def each_playlist(origin, change):
    for rung in streams.RUNGS:
        origin.edit(f"r{rung}.m3u8", change)


@pytest.mark.parametrize(
    ("reach", "addresses"),
    [
        (Reach.PUBLIC, "8.8.8.8 172.32.0.1 2606:4700::1 ::ffff:8.8.8.8 64:ff9b::808:808"),
        (Reach.PRIVATE, "10.0.0.1 172.31.255.255 192.168.1.1 100.64.0.1 fd00::1 ::ffff:10.0.0.1"),
        (Reach.PRIVATE, "64:ff9b::a00:1 2002:c0a8:101::"),
        (Reach.LOCAL, "127.0.0.1 127.9.9.9 0.0.0.0 169.254.1.1 224.0.0.1 255.255.255.255 ::1 ::"),
        (Reach.LOCAL, "::ffff:127.0.0.1 ::127.0.0.1 fe80::1%eth0 fec0::1 ff02::1 64:ff9b::7f00:1"),
    ],
)
def test_addresses_are_classed(reach, addresses):
    assert {address: reach_of(address) for address in addresses.split()} == dict.fromkeys(
        addresses.split(), reach
    )


@pytest.mark.slow
@pytest.mark.parametrize(("home", "away"), [(PUBLIC, LOCAL), (PUBLIC, PRIVATE), (PRIVATE, LOCAL)])
@pytest.mark.parametrize("by", ["playlist", "segment", "key", "redirect", "name"])
def test_a_manifest_cannot_reach_further_in_than_its_own_server(home, away, by):
    with Origin(streams.encrypted(), home) as origin, Origin(origin.files, away) as inner:
        named = f"http://inner:{inner.server_port}" if by == "name" else inner.url
        if by == "playlist":
            origin.edit("master.m3u8", lambda text: text.replace("\nr", f"\n{named}/r"))
        elif by == "key":
            each_playlist(origin, lambda text: text.replace('URI="', f'URI="{named}/'))
        elif by == "redirect":
            origin.gate = lambda r: r.name.endswith(".ts") and redirect(f"{named}/{r.name}")
        else:
            each_playlist(origin, lambda text: text.replace("\nr", f"\n{named}/r"))
        with pytest.raises(StreamError, match="may not name an address on this machine"):
            play_through(streams.address(origin), network=Pretend(inner=[away]))
    assert inner.requests == []


def test_a_local_manifest_may_name_a_public_server():
    with Origin(streams.ts(), LOCAL) as origin, Origin(origin.files, PUBLIC) as outer:
        each_playlist(origin, lambda text: text.replace("\nr", f"\n{outer.url}/r"))
        assert_whole(play_through(streams.address(origin)))
    assert len(outer.requests) == 8


def test_a_public_playlist_cannot_use_the_connection_that_a_local_manifest_opened():
    with Origin(streams.ts(), LOCAL) as origin, Origin(origin.files, PUBLIC) as outer:
        origin.edit("master.m3u8", lambda text: text.replace("\nr", f"\n{outer.url}/r"))
        each_playlist(outer, lambda text: text.replace("\nr", f"\n{origin.url}/r"))
        with pytest.raises(StreamError, match="may not name"):
            play_through(streams.address(origin))
    assert origin.asked("") == ["master.m3u8"]


def test_a_name_that_turns_local_after_the_manifest_is_refused():
    with (
        Origin(streams.ts(), PUBLIC) as origin,
        Origin(origin.files, LOCAL, origin.server_port) as inner,
    ):
        origin.gate = lambda request: request.reply.update(Connection="close")
        network = Pretend(video=lambda: [LOCAL if origin.requests else PUBLIC])
        with pytest.raises(StreamError, match="may not name"):
            play_through(f"http://video:{origin.server_port}/master.m3u8", network=network)
    assert inner.requests == []


def test_the_next_address_of_a_name_is_tried():
    with Origin(streams.ts(), PUBLIC) as origin:
        url = f"http://video:{origin.server_port}/master.m3u8"
        assert_whole(play_through(url, network=Pretend(video=[PRIVATE, PUBLIC])))


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["file://", "concat:", "ftp://127.0.0.1"])
@pytest.mark.parametrize("by", ["segment", "redirect"])
def test_nothing_but_http_is_fetched(tmp_path, scheme, by):
    with Origin(streams.ts()) as origin:
        (tmp_path / "r.ts").write_bytes(origin.files["r0-0.ts"])
        target = f"{scheme}{tmp_path}/r.ts"
        if by == "segment":
            each_playlist(origin, lambda text: text.replace("\nr", f"\n{target}?"))
        else:
            origin.gate = lambda request: request.name.endswith(".ts") and redirect(target)
        with pytest.raises(StreamError, match="is no HTTP"):
            play_through(streams.address(origin))


def test_the_users_headers_go_to_the_first_host_alone_and_cookies_to_their_own():
    headers = [("Authorization", "Bearer secret"), ("Cookie", "mine=1"), ("User-Agent", "me")]
    with Origin(streams.ts(), PUBLIC) as cdn, Origin(cdn.files, LOCAL) as first:
        first.files["start"] = redirect("deep/../master.m3u8", **{"Set-Cookie": "visit=2"})
        first.edit("master.m3u8", lambda text: text.replace("\nr2", f"\n{cdn.url}/r2"))
        first.files["r1-2.ts"] = redirect(f"{cdn.url}/r1-2.ts")
        assert_whole(play_through(f"{first.url}/start", headers=headers))
    assert {(r.headers["Authorization"], r.headers["User-Agent"]) for r in first.requests} == {
        ("Bearer secret", "me")
    }
    assert {r.headers["Cookie"] for r in first.requests[1:]} == {"mine=1; visit=2"}
    assert "r1-2.ts" in cdn.asked("")
    assert not any(r.headers["Authorization"] or r.headers["Cookie"] for r in cdn.requests)


def test_addresses_count_from_where_a_redirect_led_and_keep_their_signatures():
    signature = "sig=a%2Fb%3D~c+d&exp=1,2*"
    with Origin({f"cdn/{name}": data for name, data in streams.ts().items()}) as origin:
        origin.files["watch"] = redirect("/cdn/master.m3u8")
        for rung in streams.RUNGS:
            origin.edit(
                f"cdn/r{rung}.m3u8",
                lambda text: text.replace(".ts", f".ts?{signature}").replace("\nr", "\n../cdn/r"),
            )
        assert_whole(play_through(f"{origin.url}/watch?token=1"))
    assert {r.query for r in origin.requests if r.name.endswith(".ts")} == {signature}


def test_the_manifests_own_signature_is_passed_on_if_its_server_asks_for_it():
    with Origin(streams.ts()) as origin:
        origin.gate = lambda request: None if request.query == "token=1" else 403
        assert_whole(play_through(f"{streams.address(origin)}?token=1"))
    assert len(origin.asked(r"\.ts")) == 8


def test_a_server_that_ignores_ranges_still_plays():
    with Origin(streams.byte_ranges()) as origin:
        origin.gate = lambda request: request.reply.update({"Accept-Ranges": "none"})
        assert_whole(play_through(streams.address(origin)))


@pytest.mark.parametrize("way", ["announced", "unannounced", "compressed"])
def test_a_manifest_over_the_limit_is_refused(way):
    content = b"#EXTM3U\n".ljust(fetch.MAX_MANIFEST_BYTES + 1, b"#")

    def answer(request):
        request.reply |= {
            "unannounced": {"Content-Length": None},
            "compressed": {"Content-Encoding": "gzip"},
        }.get(way, {})
        return gzip.compress(content, 1) if way == "compressed" else content

    with Origin({"m": answer}) as origin, pytest.raises(StreamError, match="limit of 16 MB"):
        play_through(f"{origin.url}/m")


@pytest.mark.slow
def test_a_segment_over_the_limit_is_refused_before_it_is_read():
    size = {"Content-Length": fetch.MAX_SEGMENT_BYTES + 1}
    with Origin(streams.ts()) as origin, pytest.raises(StreamError, match="limit of 128 MB"):
        origin.gate = lambda r: r.reply.update(size) if r.name.endswith(".ts") else None
        play_through(f"{origin.url}/r0.m3u8")


def test_the_door_needs_the_secret_and_its_own_host_and_gives_away_no_address():
    with (
        Origin(streams.with_subtitles()) as origin,
        proxied(streams.address(origin)) as playback,
        proxied(streams.address(origin)) as another,
        httpx.Client(trust_env=False) as client,
    ):
        url, other_path = urlsplit(playback.url), urlsplit(another.url).path
        listening = [c.laddr for c in psutil.Process().net_connections() if c.status == "LISTEN"]
        assert [ip for ip, port in listening if port == url.port] == ["127.0.0.1"]
        assert len(url.path.split("/")[1]) >= 22
        for path in (
            "/master.m3u8",
            other_path,
            "/%C3%A9/master.m3u8",
            "video/99.ts",
            "video/-1.ts",
            f"./{origin.url}/r0.m3u8",
        ):
            assert client.get(urljoin(playback.url, path)).status_code == 404
        for host in (f"evil.example:{url.port}", "127.0.0.1", "127.0.0.1:1"):
            assert client.get(playback.url, headers={"Host": host}).status_code == 403
        assert client.post(playback.url).status_code == 405
        for name in ("master.m3u8", "video.m3u8", "subtitles0.m3u8"):
            text = client.get(urljoin(playback.url, name)).text
            assert text.startswith("#EXTM3U") and "http" not in text


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_https_plays_only_with_a_trusted_certificate(tmp_path, monkeypatch):
    words = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    command = ["openssl", *words.split(), "-keyout", "key", "-out", "cert", "-subj", "/CN=a"]
    command += ["-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "cert", tmp_path / "key")
    monkeypatch.setattr(transport, "_tls_context", ssl.create_default_context)
    with Origin(streams.ts()) as origin:
        accept = origin.get_request
        origin.get_request = lambda: (context.wrap_socket(accept()[0], server_side=True), None)
        url = streams.address(origin).replace("http", "https")
        with pytest.raises(StreamError, match="certificate is not trusted"):
            play_through(url)
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "cert"))
        assert_whole(play_through(url))
