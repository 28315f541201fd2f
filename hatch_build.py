"""Compiles the per-event entry for a wheel or an editable install, if this machine can.

If it cannot, the install goes on, and the same source runs interpreted. After an edit to that source,
`python hatch_build.py` builds it again in place.
"""

import os
import runpy
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

ROOT = Path(__file__).resolve().parent
PACKAGE = "sketches._core.entry"
FOLDER = Path(*PACKAGE.split("."))
STAMP = runpy.run_path(str(ROOT / FOLDER / "stamp.py"))

_SETUP = """
import sys, setuptools
extension = setuptools.Extension(sys.argv[1], ["entry.c"])
setuptools.setup(name="entry", packages=[], ext_modules=[extension], script_args=["build_ext", "-b", "out"])
"""


class CannotCompile(Exception):
    pass


def compiled(work: Path) -> Path:
    """The binary, built in an empty folder. Other processes do the work, so any failure is only a status."""
    if sys.implementation.name != "cpython" or sys.byteorder != "little":
        raise CannotCompile("it is written for CPython on a little-endian machine")
    if sysconfig.get_config_var("Py_GIL_DISABLED"):
        raise CannotCompile("it relies on the global interpreter lock")
    name = f"{PACKAGE}.{STAMP['compiled_name'](ROOT / FOLDER)}"
    source = ROOT / FOLDER / STAMP["SOURCES"][0]
    for arguments in (
        ["-m", "cython", "-I", ROOT, "--module-name", name, "-o", "entry.c", source],
        ["-c", _SETUP, name],
    ):
        done = subprocess.run([sys.executable, *arguments], cwd=work, capture_output=True, check=False)
        if done.returncode:
            raise CannotCompile(done.stderr.decode(errors="replace").strip()[-4000:])
    return next((work / "out" / FOLDER).iterdir())


def put_in_place(binary: Path) -> None:
    """By a rename, since writing over a binary would crash a process that has it loaded."""
    folder = ROOT / FOLDER
    for other in folder.glob(f"{STAMP['PREFIX']}*"):
        if other.name.partition(".")[0] != binary.name.partition(".")[0]:
            other.unlink()
    os.replace(shutil.copy(binary, folder / f"{binary.name}.new"), folder / binary.name)


class Hook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._work = tempfile.TemporaryDirectory()
        try:
            binary = compiled(Path(self._work.name))
            if version == "editable":
                put_in_place(binary)
                return
        except (CannotCompile, OSError) as error:
            self.app.display_warning(f"update() will run interpreted, as it cannot be compiled: {error}")
            return
        build_data["force_include"][str(binary)] = (FOLDER / binary.name).as_posix()
        build_data.update(pure_python=False, infer_tag=True)

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._work.cleanup()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as work:
        try:
            put_in_place(compiled(Path(work)))
        except CannotCompile as error:
            sys.exit(f"update() cannot be compiled: {error}")
