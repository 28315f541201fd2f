"""Sketches as bytes, for the shuffle and the checkpoint."""

import pickle
from typing import Any, NamedTuple

from sketches import from_bytes
from sketches._core.saving import dump
from sketches._core.sketch import Sketch
from sketches._core.summary import Summary


class Codec(NamedTuple):
    """The library's own format, which runs no code on loading; or pickle, for a user's class."""

    pickled: bool

    @classmethod
    def of(cls, sketch: Sketch) -> "Codec":
        return cls(sketch.foreign or not type(sketch).__module__.startswith("sketches."))

    def dumps(self, summary: Summary) -> bytes:
        if not self.pickled:
            return dump(summary)
        from pyspark import cloudpickle

        return bytes(cloudpickle.dumps(summary))

    def loads(self, data: bytes) -> Any:
        return pickle.loads(data) if self.pickled else from_bytes(data)
