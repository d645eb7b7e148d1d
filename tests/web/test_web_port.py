import http.client
import json
import os
import struct
import subprocess
import tarfile
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families
from support import LINKWISE, ROOT, Rig, download

from agent.client import AbandonedDownload, LinkSample, messages
from agent.daemon import start_daemon
from agent.settings import load_settings
from agent.web.demo.media import player_script
from modem_bridge.errors import InputError

LISTED, SERVICE = "https://video.example", "/linkwise.v1.Linkwise/"
STREAM = {"ladder": [{"id": "a", "bitrateKbps": 500}], "segmentS": 4, "bufferTargetS": 30}
HOSTILE = '<img src=x onerror="document.title=1">'


@pytest.fixture
def web(tmp_path):
    trial = {"name": HOSTILE, "arms": [{"name": 'a"\\'}]}
    with Rig(tmp_path, web={"port": 0, "allowed_origins": [f"{LISTED}:443/"]}, trial=trial) as rig:
        rig.url = rig.daemon.controller.web_url
        yield rig


def ask(web, path, body=None, method=None, **headers):
    connection = http.client.HTTPConnection(web.url.removeprefix("http://"), timeout=30)
    headers = {"content-type": "application/json"} | {
        k.replace("_", "-"): v for k, v in headers.items()
    }
    content = json.dumps(body) if isinstance(body, dict) else body
    connection.request(method or ("GET" if body is None else "POST"), path, content, headers)
    response = connection.getresponse()
    return response.status, response.read(), response.headers


def test_connect_and_grpc_share_one_core(web):
    status, body, headers = ask(web, SERVICE + "OpenSession", STREAM, origin=LISTED)
    assert (status, headers["access-control-allow-origin"]) == (200, LISTED)
    request = messages.DecideRequest(session_id=json.loads(body)["sessionId"]).SerializeToString()
    framed = struct.pack(">BI", 0, len(request)) + request
    _, body, _ = ask(web, SERVICE + "Decide", framed, content_type="application/grpc-web+proto")
    (length,) = struct.unpack_from(">xI", body)
    assert messages.DecideResponse.FromString(body[5 : 5 + length]).rung_id == "a"
    assert web.client.status().decisions == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "body", "code", "named"),
    [
        ("OpenSession", STREAM | {"segmentS": "NaN"}, "invalid_argument", "segment_s"),
        ("OpenSession", STREAM | {"player": "x" * 65}, "invalid_argument", "player"),
        ("OpenSession", b"{", "invalid_argument", ""),
        ("OpenSession", STREAM | {"playbackId": "x" * 300_000}, "resource_exhausted", ""),
        ("Decide", {"sessionId": "gone"}, "not_found", "session_id"),
    ],
)
def test_a_bad_call_gets_its_code(web, method, body, code, named):
    error = json.loads(ask(web, SERVICE + method, body)[1])
    assert (error["code"], named in error["message"]) == (code, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "headers", "status"),
    [
        (SERVICE + "OpenSession", {"origin": "https://other.example"}, 403),
        (SERVICE + "OpenSession", {"origin": "null"}, 403),
        (SERVICE + "OpenSession", {"origin": f"{LISTED}.other.example"}, 403),
        (SERVICE + "OpenSession", {"host": "other.example"}, 403),
        (SERVICE + "CheckDownload", {"origin": LISTED}, 404),  # admitted; it names no session
        (SERVICE + "GetStatus", {"origin": LISTED}, 403),
        (SERVICE + "ControlTuning", {"origin": LISTED}, 403),
        (SERVICE + "PushLinkSamples", {"origin": LISTED}, 403),
        ("/dashboard/snapshot", {"origin": LISTED}, 403),
        ("/dashboard/snapshot", {"sec_fetch_site": "cross-site"}, 403),
        ("/metrics", {"origin": LISTED}, 403),
        ("/adapters/../access.py", {"origin": LISTED}, 404),
        ("/adapters/dashjs.js", {"origin": LISTED}, 200),
        ("/adapters/hlsjs.js", {}, 200),
        ("/adapters/shaka.js", {}, 200),
        ("/", {"sec_fetch_site": "cross-site", "sec_fetch_dest": "document"}, 200),
    ],
)
def test_a_listed_origin_may_only_play_and_others_nothing(web, path, headers, status):
    assert ask(web, path, STREAM if path.startswith(SERVICE) else None, **headers)[0] == status
    assert web.client.status().open_sessions == 0


@pytest.mark.parametrize("origin", ["*", "video.example", "https://video.example/watch"])
def test_what_is_no_origin_is_refused(origin):
    with pytest.raises(InputError, match="allowed_origins"):
        load_settings(None, {"web.port": 0, "web.allowed_origins": [origin]})


def test_a_web_port_in_use_is_refused(web, tmp_path):
    port = int(web.url.rpartition(":")[2])
    with pytest.raises(InputError, match="in use"), Rig(tmp_path / "second", web__port=port):
        pass


def rescued(playback):
    """Leaves 250 kB wasted."""
    progress = {"received_bytes": 250_000, "elapsed_s": 9}
    assert playback.check("uhd", **progress, buffer_s=1).abandon
    return [AbandonedDownload(rung_id="uhd", **progress)]


def test_prometheus_reads_the_metrics(web):
    playback = web.open(can_abandon=True)
    playback.decide(download(), buffer_s=4, stall_s=1.5, abandoned=rescued(playback))
    families = text_string_to_metric_families(ask(web, "/metrics")[1].decode())
    found = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
    assert found["linkwise_decisions_total", 'a"\\', "offline"] == 1
    assert found["linkwise_stall_seconds_total", 'a"\\'] == 1.5
    assert found["linkwise_abandoned_downloads_total", 'a"\\', "daemon"] == 1
    assert found["linkwise_wasted_bytes_total", 'a"\\'] == 250_000
    assert found["linkwise_decision_seconds_bucket", "+Inf"] == 1


@pytest.mark.slow
def test_the_node_client_needs_only_the_proto(web, node_modules):
    command = ["node", ROOT / "examples/node_player.js", web.daemon.address]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert len(lines) == 20 and "720p" in lines[10] and "rescued on 240p" in lines[14]


@pytest.mark.slow
def test_the_adapters_pack_with_their_types_and_no_dependencies(tmp_path, node_modules):
    subprocess.run(["npm", "pack", "-s", ROOT / "agent/web/adapters"], cwd=tmp_path, check=True)
    with tarfile.open(next(tmp_path.glob("*.tgz"))) as archive:
        archive.extractall(tmp_path / "node_modules", filter="data")
    package = (tmp_path / "node_modules/package").rename(
        tmp_path / "node_modules/linkwise-adapters"
    )
    assert (package / "attach.d.ts").exists()
    assert "dependencies" not in json.loads((package / "package.json").read_text())
    for name in ("dashjs", "hlsjs", "shaka"):
        script = f"import {{ attach }} from 'linkwise-adapters/{name}'"
        subprocess.run(["node", "--input-type=module", "-e", script], cwd=tmp_path, check=True)


@pytest.mark.browser
def test_a_page_on_an_unlisted_origin_is_refused_and_still_plays(web, page, media):
    media.pages["/players/hlsjs.js"] = player_script("hlsjs")
    page.goto(f"{media.url}/?player=hlsjs&daemon={web.url}")
    page.wait_for_function("window.decisions?.length > 2")
    page.wait_for_function("document.querySelector('video').currentTime > 0.5")
    assert page.evaluate("decisions.every(d => d.rungId === null)")
    assert page.evaluate(f"import('{web.url}/adapters/hlsjs.js').then(() => 1, () => 0)") == 0
    assert web.client.status().decisions == 0


@pytest.mark.browser
def test_the_dashboard_shows_a_session_as_text_and_loads_nothing_from_outside(web, page):
    requested = []
    page.on("request", lambda request: requested.append(request.url))
    page.goto(web.url)
    page.get_by_text("Ready for a player").wait_for()
    assert page.get_by_text("No player is connected").is_visible()
    web.watch(5)
    web.client.push_link_samples([LinkSample(sinr_db=13.5)])
    page.get_by_text("13.5 dB").wait_for()
    assert page.inner_text("#stage") == "Stage 5"
    assert page.locator("#rates .rung.steps").get_attribute("d").count("V") == 4
    playback = web.open(can_abandon=True)
    playback.close(abandoned=rescued(playback))
    page.get_by_text("0.3 MB wasted, 4.8% of all.").wait_for()
    assert page.inner_text("#rescues") == "1"
    assert page.locator("#rates path.rescue").get_attribute("d").count("M") == 1
    assert HOSTILE in page.inner_text("#about")
    assert all(url.startswith(web.url) for url in requested)


@pytest.mark.browser
def test_the_browser_demo_plays_beside_the_dashboard(page, video):
    command = [LINKWISE, "demo", "--browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert "synthetic" in process.stdout.readline()
            page.goto(process.stdout.readline().split()[1])
            page.get_by_text("Next segment:").wait_for()
            page.frame_locator("iframe").get_by_text("MAC rate").wait_for()
        finally:
            process.terminate()
    assert process.returncode == 0


@pytest.mark.browser
def test_the_demo_page_lists_a_rescue(page, media, video, tmp_path):
    media.pages["/players/dashjs.js"] = player_script("dashjs")
    media.pace(60)
    # At the request, since a download that is nearly over when the link falls is rightly kept.
    media.on_request = lambda name: name.startswith("heavy-stream2") and media.pace(0.5)
    page.route("**/manifest.mpd", lambda route: route.fulfill(path=video / "heavy.mpd"))
    page.add_init_script("adapterOptions = {deadlineMs: 5000}")
    flags = {"state_dir": tmp_path, "sources": [], "tuning.mode": "off"}
    settings = load_settings(None, flags | {"web": {"port": 0, "allowed_origins": [media.url]}})
    with start_daemon(settings) as daemon:
        page.goto(f"{media.url}/?player=dashjs&daemon={daemon.controller.web_url}")
        page.get_by_text("Next segment: 6 Mbit/s").wait_for()
        assert "give it up" in page.get_by_text("Rescue at").first.inner_text()


@pytest.mark.slow
def test_the_gstreamer_example_fetches_what_the_daemon_chose(web, media):
    python, check = "/usr/bin/python3", "import gi; gi.require_version('Gst', '1.0')"
    if (
        not Path(python).exists()
        or subprocess.run([python, "-c", check], capture_output=True).returncode
    ):
        pytest.skip(
            "install python3-gi, gir1.2-gstreamer-1.0 and GStreamer's good and libav plugins"
        )
    command = [python, ROOT / "examples/gstreamer_player.py", f"{media.url}/media/manifest.mpd"]
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    done = subprocess.run(
        [*command, web.url, "--headless"], capture_output=True, text=True, timeout=120, env=direct
    )
    assert done.returncode == 0, done.stderr
    lines = done.stdout.splitlines()[:19]
    steered = {
        segment: [200_000, 500_000, 1_200_000].index(int(line.split()[0]))
        for segment, line in enumerate(lines, start=1)
        if "offline policy" in line
    }
    assert len(steered) > 10
    assert steered.items() <= dict(media.fetched()).items()
