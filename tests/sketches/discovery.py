"""Finds every sketch class in the package, exported or not, so that none escapes the common checks."""

import importlib
import inspect
import pkgutil

import numpy as np

import sketches
from sketches._core.custom import Custom
from sketches._core.sketch import Sketch
from sketches._core.table import TableSketch


def _classes():
    for module in pkgutil.iter_modules(sketches.__path__, "sketches."):
        for _, cls in inspect.getmembers(importlib.import_module(module.name), inspect.isclass):
            concrete = issubclass(cls, Sketch) and not inspect.isabstract(cls)
            if concrete and cls.__module__ == module.name and cls is not Custom:
                yield cls


CLASSES = list(_classes())


class Case:
    """One way to build a sketch."""

    def __init__(self, cls, number, **arguments):
        self.cls, self.arguments = cls, arguments
        self.has_table = issubclass(cls, TableSketch)
        self.deletes, self.merges = cls._rule.low < 0, cls._mergeable
        phase = {True: "-exact", False: "-table", None: ""}[arguments.get("exact_start")]
        self.name = f"{cls.__name__}{number or ''}{phase}"

    def __repr__(self):
        return self.name

    def make(self, **changes):
        return self.cls(**self.arguments | changes)

    def stream(self, length, keys, seed=0, deletions=True):
        """Seeded items and weights that this sketch accepts."""
        sketch, random = self.make(), np.random.default_rng(seed)
        low, high = max(sketch._rule.low, -3 if deletions else 1), min(sketch._rule.high, 3)
        items = [sketch._example_item(number) for number in random.integers(keys, size=length).tolist()]
        return items, random.integers(low, high + 1, size=length).tolist()


def _cases():
    for cls in CLASSES:
        for number, arguments in enumerate(cls._examples()):
            if issubclass(cls, TableSketch):
                yield Case(cls, number, **arguments, seed=7, exact_start=True)
                yield Case(cls, number, **arguments, seed=7, exact_start=False)
            else:
                yield Case(cls, number, **arguments)


CASES = list(_cases())
