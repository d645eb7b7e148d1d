import json
import os
import subprocess
import sys
import urllib.request
import zipfile

from support import ROOT, linkwise_json


def test_the_wheel_alone_serves_and_runs_the_demo_from_a_folder_that_holds_an_agent_py(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    (tmp_path / "agent.py").write_text("raise SystemExit('shadowed')")
    script = "import sys, offline_models as m; assert m.__file__.startswith(sys.argv.pop()); "
    script += "from agent.cli.main import main; main()"
    site, command = str(tmp_path / "site"), [sys.executable, "-P", "-c", script]
    options = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": site}, "text": True}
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


def test_on_a_real_site_outside_the_training_data_tuning_beats_the_offline_policy(data_dir):
    site = data_dir / "icellspeed/Verizon/loc_51"
    report = linkwise_json(
        "replay", site, "--ladder-kbps", "1000,2500,5000,8000,16000,40000", "--buffer-s", 18
    )
    assert report["switch_stage"] is not None
    assert report["served"]["qoe_mean"] > report["offline"]["qoe_mean"]
