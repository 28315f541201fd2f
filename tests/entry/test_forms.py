"""A process has one form of the entry, so the other gets a process of its own for these tests."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from sketches._core.entry import form

ROOT = Path(__file__).resolve().parents[2]
TESTS = ["tests/entry/test_events.py", "tests/entry/test_threads.py", "tests/test_public_interface.py"]
SHOW_FORM = "from sketches._core.entry import form; print(form())"


def can_compile():
    compiler = os.environ.get("CC", sysconfig.get_config_var("CC") or "cc").split()[0]
    return bool(shutil.which(compiler)) and Path(sysconfig.get_path("include"), "Python.h").exists()


@pytest.mark.parametrize("wanted", ["compiled", "interpreted"])
def test_the_entry_passes_its_tests(wanted):
    if wanted == "compiled" and not can_compile():
        pytest.skip("this machine has no compiler, or lacks Python's headers")
    env = os.environ | {"DPSTREAM_INTERPRETED": str(int(wanted == "interpreted"))}
    options = {"cwd": ROOT, "env": env, "capture_output": True, "text": True}
    found = subprocess.run([sys.executable, "-c", SHOW_FORM], **options).stdout
    assert found.startswith(wanted), "run python hatch_build.py"
    if not form().startswith(wanted):  # else this very run has them
        done = subprocess.run([sys.executable, "-m", "pytest", "-q", *TESTS], **options)
        assert done.returncode == 0, done.stdout
