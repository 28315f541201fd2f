"""`python -m benches.table_peers PYTHON [NAME...]` measures, and writes RESULTS.md beside this file.

PYTHON is the interpreter of a venv with requirements.txt. Names of libraries or jobs limit the run to those,
and the others keep their last results.
"""

import json
import os
import platform
import subprocess
import sys
import tempfile
from contextlib import closing, suppress
from pathlib import Path
from select import select

import opendp.prelude as dp
import psutil
from pyarrow import parquet

from .. import _table_jobs as jobs
from .._report import ROOT, markdown_table, size
from .grids import GRIDS, VISITS

HERE = Path(__file__).parent
SAVED = HERE / "results.json"
PACKAGES = "pipeline-dp", "python-dp", "opendp", "polars", "tmlt.analytics", "tmlt.core", "pyspark"


def rho_for(epsilon, delta):
    """The largest zCDP budget that OpenDP converts to (epsilon, delta)."""
    dp.enable_features("contrib")
    space = dp.atom_domain(T=int), dp.absolute_distance(T=int)

    def gaussian(scale):
        return dp.c.make_fix_delta(dp.c.make_zCDP_to_approxDP(dp.m.make_gaussian(*space, scale)), delta)

    return 0.5 / dp.binary_search(lambda scale: gaussian(scale).map(1)[0] <= epsilon, (1.0, 100.0)) ** 2


class Worker:
    """A library's process on one file. `cpu` and `peak` include its children, such as Spark's JVM."""

    def __init__(self, python, library, path, terms):
        command = [python, HERE / "worker.py", f"with_{library.lower()}", path]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        environment = os.environ | {"PYTHONPATH": str(ROOT), "TMPDIR": str(path.parent)}
        environment["SPARK_LOCAL_DIRS"] = str(path.parent)
        self.process = psutil.Popen(command, cwd=path.parent, env=environment, text=True, **pipes)
        self.terms, self.seconds, self.peak = terms, {}, 0

    @property
    def cpu(self):
        return sum(self.seconds.values())

    def family(self):
        return [self.process, *self.process.children(recursive=True)]

    def look(self):
        resident = 0
        for process in self.family():
            with suppress(psutil.NoSuchProcess):
                self.seconds[process.pid] = sum(process.cpu_times()[:2])
                resident += process.memory_info().rss
        self.peak = max(self.peak, resident)

    def release(self, setting):
        print(json.dumps(self.terms | setting), file=self.process.stdin, flush=True)
        while not select([self.process.stdout], [], [], 0.1)[0]:
            self.look()
        self.look()
        if not (line := self.process.stdout.readline()):
            raise RuntimeError(f"the worker failed on {setting}. Its own error is above.")
        return json.loads(line)

    def close(self):
        for process in self.family():
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.process.wait()


def measure(python, library, job, path, terms):
    """For each setting, the groups and the error of each release, and for the visits its costs."""
    exact = jobs.exact_counts(parquet.read_table(path))
    listed, busiest = (
        ({"listed": list(range(jobs.WEEKS))}, jobs.WEEKS) if job == "weeks" else ({}, jobs.BUSIEST)
    )
    releases, settings = GRIDS[job][library]
    # A cost is that of a whole process, so there each setting has its own.
    for batch in [[setting] for setting in settings] if job == "visits" else [settings]:
        with closing(Worker(python, library, path, terms)) as worker:
            for setting in batch:
                counts = [worker.release(listed | setting) for _ in range(releases)]
                result = {
                    "setting": in_words(setting),
                    "groups": list(map(len, counts)),
                    "errors": [round(jobs.error(each, exact, busiest), 1) for each in counts],
                }
                print(library, job, result, f"{worker.cpu:.0f} s of CPU so far", flush=True)
                yield result | ({"cpu": round(worker.cpu, 1), "peak": worker.peak} if job == "visits" else {})


def in_words(setting):
    """Such as "Gaussian noise, groups=24, each=20"."""
    words = (
        f"{value} {name}" if isinstance(value, str) else f"{name}={value}" for name, value in setting.items()
    )
    return ", ".join(words) or "none"


def table_of(job, saved):
    header = {
        "flights": ["releases", "groups released", "error"],
        "weeks": ["releases", "error"],
        "visits": ["groups released", "error", "CPU seconds", "peak resident"],
    }[job]
    rows = []
    for library in GRIDS[job]:
        for result in saved.get(library, ()):
            cells = {
                "releases": len(result["errors"]),
                "groups released": jobs.spread(result["groups"]),
                "error": jobs.spread(result["errors"]),
                "CPU seconds": result.get("cpu"),
                "peak resident": size(result.get("peak", 0)),
            }
            rows.append([library, result["setting"], *(cells[name] for name in header)])
        if library not in saved:
            rows.append([library, "not measured", *[""] * len(header)])
    return markdown_table(["", "settings", *header], rows)


def write_page(python, saved):
    script = "import sys; from importlib.metadata import version; print(*map(version, sys.argv[1:]))"
    versions = subprocess.check_output([python, "-c", script, *PACKAGES], text=True).split()
    page = (
        (HERE / "page.txt")
        .read_text()
        .format(
            machine=f"{os.cpu_count()} cores, {platform.system()} and Python {platform.python_version()}",
            versions=", ".join(map(" ".join, zip(PACKAGES, versions, strict=True))),
            about_flights=jobs.FLIGHTS,
            about_visits=jobs.visits_in_words(*VISITS),
            scores=jobs.SCORES,
            **{job: table_of(job, saved.get(job, {})) for job in GRIDS},
        )
    )
    (HERE / "RESULTS.md").write_text(page)


def saved_results():
    return json.loads(SAVED.read_text()) if SAVED.exists() else {}


def main(python, *names):
    python = os.path.abspath(python)
    libraries, known = list(GRIDS["flights"]), list(GRIDS)
    if unknown := set(names) - {*libraries, *known}:
        sys.exit(f"{', '.join(unknown)}: not a library or a job. Choose from {', '.join(libraries + known)}.")
    epsilon, delta = jobs.TERMS.values()
    shares = {"whole": (epsilon, delta), "half": (epsilon / 2, delta / 2), "shared": (epsilon, delta / 2)}
    terms = jobs.TERMS | {"rho": {name: rho_for(*share) for name, share in shares.items()}}
    with tempfile.TemporaryDirectory() as folder:
        files = {name: Path(folder, f"{name}.parquet") for name in known}
        parquet.write_table(jobs.flights().select(["person", "place"]), files["flights"])
        parquet.write_table(jobs.planes_by_week(), files["weeks"])
        jobs.write_visits(files["visits"], *VISITS)
        for job in [name for name in known if name in names] or known:
            for library in [name for name in libraries if name in names] or libraries:
                its_python = sys.executable if library == "dpstream" else python
                results = list(measure(its_python, library, job, files[job], terms))
                saved = saved_results()
                saved.setdefault(job, {})[library] = results
                SAVED.write_text(json.dumps(saved, indent=1) + "\n")
    write_page(python, saved_results())


if __name__ == "__main__":
    main(*sys.argv[1:])
