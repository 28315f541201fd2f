import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.entry.test_forms import SHOW_FORM, can_compile

ROOT = Path(__file__).resolve().parents[1]
ENTRY = Path("sketches/_core/entry")
# -O0 only saves time.
MACHINES = {
    "compiler": {"CFLAGS": "-O0"},
    "no compiler": {"CC": "no-such-compiler"},
    "no headers": {"CFLAGS": "-nostdinc"},
}
JOB = """
import sys
sys.modules["cython"] = None  # as if it were not installed
import dpstream, sketches
from sketches._core.entry import form
assert dpstream.__file__.startswith(sys.argv[1]) and sketches.__file__.startswith(sys.argv[1])
query = dpstream.PrivateQuery(sketches.Sum(), epsilon=1, confidence=1 - 1e-7)
for number in range(5000):
    query.update(f"user {number}")
release = query.query()
assert release.lower <= 5000 <= release.upper  # false alarms: 1e-7
print(form())
"""


def run(*command, cwd, **variables):
    env = {name: value for name, value in os.environ.items() if name != "DPSTREAM_INTERPRETED"}
    done = subprocess.run(command, cwd=cwd, env=env | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def checkout(tmp_path):
    """A copy of what a build reads."""
    copy = tmp_path / "checkout"
    for package in "dpstream", "sketches":
        shutil.copytree(ROOT / package, copy / package, ignore=shutil.ignore_patterns("__pycache__"))
    for name in "pyproject.toml", "hatch_build.py", "README.md", ".gitignore":
        shutil.copy(ROOT / name, copy)
    return copy


def test_only_the_publisher_asks_a_mechanism_for_noise():
    """import-linter holds the rest: who may import the samplers, the mechanisms and OpenDP."""
    outside = [path for path in ROOT.glob("dpstream/**/*.py") if path.parent.name != "_mechanisms"]
    askers = [path.name for path in outside if ".sample(" in path.read_text()]
    assert askers == ["_publisher.py"]


def test_no_folder_is_crowded():
    for package in *ROOT.glob("dpstream/**/__init__.py"), *ROOT.glob("sketches/**/__init__.py"):
        assert len(list(package.parent.glob("*.py"))) <= 17, package.parent


@pytest.mark.skipif(sys.platform == "win32", reason="it needs /dev/null as a folder that cannot be made")
def test_the_wheel_runs_the_main_job_with_nowhere_to_cache(tmp_path):
    """Outside the checkout, and as a read-only install with no home folder would."""
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    run(*build, cwd=tmp_path, **MACHINES["compiler"])
    site = tmp_path / "site"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {"dpstream/py.typed", "sketches/py.typed"} <= set(wheel.namelist())
        binaries = [name for name in wheel.namelist() if "_compiled_" in name]
        assert len(binaries) == can_compile() != wheel.filename.endswith("py3-none-any.whl")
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


@pytest.mark.parametrize(
    ("route", "machine"), [("git", "compiler"), ("git", "no compiler"), ("wheel", "no headers")]
)
def test_it_installs_and_runs_with_or_without_a_compiler(route, machine, checkout, tmp_path):
    if route == "git":
        author = "-c", "user.name=Test", "-c", "user.email=test@example.com"
        for command in ["init"], ["add", "."], [*author, "commit", "--no-gpg-sign", "-m", "All"]:
            run("git", *command, cwd=checkout)
        source = f"git+{checkout.as_uri()}"
    else:
        run(sys.executable, "-m", "build", "--no-isolation", cwd=checkout, **MACHINES[machine])  # by an sdist
        source = next(checkout.glob("dist/*.whl"))
    site, offline = tmp_path / "site", ["--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir"]
    install = [sys.executable, "-m", "pip", "install", *offline, "--no-compile", "--target", site, source]
    run(*install, cwd=tmp_path, **MACHINES[machine])
    built = machine == "compiler" and can_compile()
    form = run(sys.executable, "-c", JOB, site, cwd=tmp_path, PYTHONPATH=str(site))
    assert form == ("compiled\n" if built else "interpreted: no binary was built\n")
    assert ("Tag: py3-none-any" in next(site.glob("*.dist-info/WHEEL")).read_text()) != built


@pytest.mark.skipif(not can_compile(), reason="it needs a compiler")
def test_an_editable_install_never_runs_a_stale_binary(checkout, tmp_path):
    for binary in (checkout / ENTRY).glob("_compiled_*"):
        binary.unlink()
    build = "import hatchling.build as backend; print(backend.build_editable('dist'))"
    name = run(sys.executable, "-c", build, cwd=checkout, **MACHINES["compiler"]).split()[-1]
    with zipfile.ZipFile(checkout / "dist" / name) as wheel:
        paths = wheel.read(next(name for name in wheel.namelist() if name.endswith(".pth"))).decode()
    path = os.pathsep.join(paths.splitlines())

    def form():
        return run(sys.executable, "-c", SHOW_FORM, cwd=tmp_path, PYTHONPATH=path)

    for source in checkout / ENTRY / "source.py", checkout / ENTRY / "words.pxd":
        assert form() == "compiled\n"
        text = source.read_text()
        source.write_text(text + "# edited\n")
        assert form().startswith("interpreted: the binary is for other sources")
        source.write_text(text)
    next((checkout / ENTRY).glob("_compiled_*")).write_bytes(b"damaged")
    assert form() == "interpreted: the binary cannot be loaded\n"
