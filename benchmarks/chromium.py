"""The system's browsers, headless and kept off the internet, for the benchmark and the tests."""

import json
import os
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from playwright.sync_api import Browser, sync_playwright

_PROGRAMS = {
    "chromium": ("chromium", "chromium-browser", "google-chrome"),
    "firefox": ("firefox-esr", "firefox"),
}
_CHROMIUM_FLAGS = (
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-sync",
    "--disable-background-networking",
    "--disable-component-update",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE 10.*",
    "--autoplay-policy=no-user-gesture-required",
)
_FIREFOX_PREFERENCES = {
    "network.dns.disabled": True,  # pages are reached by address, so no name need resolve
    "network.proxy.type": 0,
    "network.trr.mode": 5,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "app.update.enabled": False,
    "app.normandy.enabled": False,
    "extensions.update.enabled": False,
    "extensions.systemAddon.update.enabled": False,
    "media.gmp-manager.updateEnabled": False,
    "datareporting.policy.dataSubmissionEnabled": False,
    "datareporting.healthreport.uploadEnabled": False,
    "toolkit.telemetry.enabled": False,
    "browser.safebrowsing.malware.enabled": False,
    "browser.safebrowsing.phishing.enabled": False,
    "browser.newtabpage.enabled": False,
    "browser.newtab.preload": False,
    "browser.preonboarding.enabled": False,
    "dom.push.connection.enabled": False,
    "dom.ipc.processPrelaunch.enabled": False,
    "media.autoplay.default": 0,
}


def find_browser(name: str) -> str:
    path = os.environ.get(name.upper()) or next(
        filter(None, map(shutil.which, _PROGRAMS[name])), ""
    )
    if not path:
        package = _PROGRAMS[name][0]
        raise FileNotFoundError(
            f"install {name} (Debian: apt install {package}), or set {name.upper()}"
        )
    return path


@contextmanager
def launch_chromium() -> Iterator[Browser]:
    """Under Playwright's control."""
    path = find_browser("chromium")
    with (
        sync_playwright() as playwright,
        closing(playwright.chromium.launch(executable_path=path, args=_CHROMIUM_FLAGS)) as browser,
    ):
        yield browser


@contextmanager
def showing(name: str, url: str) -> Iterator[None]:
    """Opens a page that drives itself. That costs far less CPU than Playwright's control."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        command = [find_browser(name), "--headless"]
        if name == "firefox":
            lines = (
                f'user_pref("{k}", {json.dumps(v)});\n' for k, v in _FIREFOX_PREFERENCES.items()
            )
            Path(profile, "user.js").write_text("".join(lines))
            command += ["--no-remote", "--profile", profile]
        else:
            command += [*_CHROMIUM_FLAGS, f"--user-data-dir={profile}", "--disable-extensions"]
            command += ["--no-sandbox"] * (os.geteuid() == 0)  # it will not start as root otherwise
        with subprocess.Popen(
            [*command, url],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env={**os.environ, "HOME": profile, "TMPDIR": profile},
            process_group=0,
        ) as browser:
            try:
                yield
            finally:
                browser.terminate()
                with suppress(subprocess.TimeoutExpired):
                    browser.wait(5)
                with suppress(ProcessLookupError):
                    os.killpg(browser.pid, signal.SIGKILL)
