import json
import os
import subprocess
import sys
import zipfile

from support import ROOT, linkwise_json


def test_the_wheel_alone_runs_the_demo_from_a_folder_that_holds_an_agent_py(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    (tmp_path / "agent.py").write_text("raise SystemExit('shadowed')")
    script = "import sys, offline_models as m; assert m.__file__.startswith(sys.argv.pop()); "
    script += "from agent.cli.main import main; main()"
    done = subprocess.run(
        [sys.executable, "-P", "-c", script, "demo", "--json", str(tmp_path / "site")],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(tmp_path / "site")},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert "synthetic" in done.stderr and report["synthetic"]
    assert report["promotions"] >= 1 and report["tuner_failures"] == 0
    assert report["served"]["qoe_mean"] > report["offline"]["qoe_mean"]


def test_on_a_real_site_outside_the_training_data_tuning_beats_the_offline_policy(data_dir):
    site = data_dir / "icellspeed/Verizon/loc_51"
    report = linkwise_json(
        "replay", site, "--ladder-kbps", "1000,2500,5000,8000,16000,40000", "--buffer-s", 18
    )
    assert report["switch_stage"] is not None
    assert report["served"]["qoe_mean"] > report["offline"]["qoe_mean"]
