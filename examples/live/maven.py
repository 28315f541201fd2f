"""Jars from Maven, kept in the repository's .jars folder."""

import hashlib
import shutil
import subprocess
import tempfile
from pathlib import Path

CACHE = Path(__file__).resolve().parents[2] / ".jars"
_COPY = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"
_POM = """<project><modelVersion>4.0.0</modelVersion>
<groupId>local</groupId><artifactId>jars</artifactId><version>1</version>
<dependencies>{}</dependencies></project>"""
_DEPENDENCY = "<dependency><groupId>{}</groupId><artifactId>{}</artifactId><version>{}</version></dependency>"


def fetch(*artifacts: str) -> Path:
    """A folder with the jars of these "GROUP:NAME:VERSION" and of all that they need at run time."""
    folder = CACHE / hashlib.sha256(" ".join(artifacts).encode()).hexdigest()[:16]
    if folder.is_dir():
        return folder
    if not shutil.which("mvn"):
        raise RuntimeError(f"fetching {artifacts[0]} needs Maven. Install it, then run this again.")
    CACHE.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=CACHE) as work:
        dependencies = "".join(_DEPENDENCY.format(*artifact.split(":")) for artifact in artifacts)
        Path(work, "pom.xml").write_text(_POM.format(dependencies))
        command = [
            "mvn",
            "--batch-mode",
            "--quiet",
            _COPY,
            "-DincludeScope=runtime",
            "-DoutputDirectory=jars",
        ]
        done = subprocess.run(command, cwd=work, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"Maven could not fetch {', '.join(artifacts)}:\n{done.stdout}{done.stderr}")
        try:
            Path(work, "jars").rename(folder)  # so that the folder is whole or absent
        except OSError:
            if not folder.is_dir():  # another run may have been quicker
                raise
    return folder
