import json
import os
import subprocess
import sys
import urllib.request
import zipfile
from pathlib import Path

import pytest
from support import ROOT, linkwise_json

from modem_bridge.traces import join_traces, read_traces
from modem_bridge.traces.recording import format_trace
from offline_models.card import read_card


@pytest.mark.slow
def test_the_wheel_alone_serves_and_runs_the_demo_from_a_folder_that_holds_an_agent_py(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    (tmp_path / "agent.py").write_text("raise SystemExit('shadowed')")
    script = "import sys, offline_models as m; assert m.__file__.startswith(sys.argv.pop()); "
    script += "from agent.cli.main import main; main()"
    site, command = str(tmp_path / "site"), [sys.executable, "-P", "-c", script]
    options = {
        "cwd": tmp_path,
        "env": {**os.environ, "PYTHONPATH": site, "TMPDIR": str(tmp_path)},
        "text": True,
    }
    with subprocess.Popen(
        [*command, "serve", "--web-port=0", site], stderr=subprocess.PIPE, **options
    ) as daemon:
        try:
            url = next(line.split()[-1] for line in daemon.stderr if "dashboard is at" in line)
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            assert all(
                opener.open(url.rstrip("/") + path).read() for path in ("/", "/adapters/hlsjs.js")
            )
        finally:
            daemon.terminate()
    done = subprocess.run([*command, "demo", "--json", site], capture_output=True, **options)
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert "synthetic" in done.stderr and report["synthetic"]
    assert report["promotions"] >= 1 and report["tuner_failures"] == 0
    assert report["paired"]["gain_qoe"] > 0 and report["paired"]["starts"] >= 256
    assert report["abandoned"] > 0 < report["wasted_share"] < 0.2
    assert read_card(Path(report["serving_model"])).column


@pytest.mark.slow
def test_on_a_real_site_the_column_of_a_quarter_hour_beats_the_offline_policy_on_the_next_hour(
    data_dir, tmp_path
):
    site = join_traces(read_traces([data_dir / "icellspeed/ATT/loc_02"]))
    past, future = tmp_path / "past.csv", tmp_path / "future.csv"
    past.write_text(format_trace(site.cut(0, 1020)))
    future.write_text(format_trace(site.cut(1020, 4600)))
    stream = ["--ladder-kbps=1000,2500,5000,8000,16000,40000", "--buffer-s=18"]
    column = linkwise_json("replay", past, *stream, "--state-dir", tmp_path / "state")[
        "serving_model"
    ]
    assert column is not None
    policies = ["--policy=ea3c", f"--policy={column}", "--rescue=on", "--starts=256"]
    offline, tuned = linkwise_json("eval", future, *stream, *policies)["policies"].values()
    assert tuned["qoe_mean"] > offline["qoe_mean"]
