"""The name of the compiled module. The build hook runs this file too, so it imports nothing of ours."""

from hashlib import blake2b
from pathlib import Path

SOURCES = "source.py", "words.pxd"
PREFIX = "_compiled_"


def compiled_name(folder: Path) -> str:
    """It holds a digest of the sources, so a binary that was built from other sources is never found."""
    text = b"\0".join((folder / name).read_bytes() for name in SOURCES)
    return PREFIX + blake2b(text, digest_size=8).hexdigest()
