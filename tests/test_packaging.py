import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


def test_only_the_publisher_asks_a_mechanism_for_noise():
    """import-linter holds the rest: who may import the samplers, the mechanisms and OpenDP."""
    askers = [path.name for path in ROOT.glob("dpstream/**/*.py") if "mechanism.sample(" in path.read_text()]
    assert askers == ["_publisher.py"]


def test_no_folder_is_crowded():
    for package in *ROOT.glob("dpstream/**/__init__.py"), *ROOT.glob("sketches/**/__init__.py"):
        assert len(list(package.parent.glob("*.py"))) <= 17, package.parent


@pytest.mark.skipif(sys.platform == "win32", reason="it needs /dev/null as a folder that cannot be made")
def test_the_wheel_runs_the_main_job_with_nowhere_to_cache(tmp_path):
    """Outside the checkout, and as a read-only install with no home folder would."""
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    site = tmp_path / "site"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {"dpstream/py.typed", "sketches/py.typed"} <= set(wheel.namelist())
        wheel.extractall(site)
    for package in list(site.rglob("__init__.py")):
        (package.parent / "__pycache__").touch()  # a file, so that not even root can cache there
    (tmp_path / "log.csv").write_text("bike,station,change\n" + "".join(f"{i},7,1\n" for i in range(500)))
    script = "import dpstream.cli as cli, sys; assert cli.__file__.startswith(sys.argv.pop()); cli.main()"
    flags = [
        "replay",
        "log.csv",
        "--stat=l0",
        "--key=bike,station",
        "--weight=change",
        "--epsilon=1",
        "--json",
    ]
    nowhere = {"HOME": os.devnull, "XDG_CACHE_HOME": os.devnull, "PYTHONPATH": str(site)}
    done = subprocess.run(
        [sys.executable, "-c", script, *flags, "--confidence=0.9999999", site],
        cwd=tmp_path,
        env={name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | nowhere,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "Compiling" in done.stderr
    release = json.loads(done.stdout)
    assert release["lower"] <= 500 <= release["upper"]  # false alarms: 1e-7
