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
    for module in pkgutil.walk_packages(sketches.__path__, "sketches."):
        for _, cls in inspect.getmembers(importlib.import_module(module.name), inspect.isclass):
            concrete = issubclass(cls, Sketch) and not inspect.isabstract(cls)
            if concrete and cls.__module__ == module.name and cls is not Custom:
                yield cls


CLASSES = list(_classes())
_GRAPH = {"vertices": 400, "max_cost": 4, "alpha": 0.25, "delta": 0.3, "seed": 7}
#: Constructor arguments that give small tables, for the classes that need their own.
EXAMPLES = {
    "AGMMST": [_GRAPH, _GRAPH | {"vertices": 40, "exact_start": False}],
    "GangulyWoodruffLp": [{"p": 2.1, "max_keys": 50_000, "alpha": 0.8, "delta": 0.1}],
    "KNPWLp": [{"p": 0.5, "alpha": 0.5, "delta": 0.2}, {"p": 1.5, "alpha": 0.6, "delta": 0.02}],
    "LIS": [{}, {"strict": False}],
}


def example_item(sketch, number):
    """An item that the sketch takes. Different numbers give different items, as far as there are any."""
    if isinstance(sketch, sketches.AGMMST):
        # The stars of one vertex after another, so that even a short stream gives some sites samplers.
        vertices, max_cost = sketch._edges
        star, leaf = divmod(number, vertices)
        return star % vertices, leaf, max_cost - star // 4 % max_cost
    if number % 3:
        return number
    return number + 0.5 if isinstance(sketch, sketches.LIS) else f"key {number}"


class Case:
    """One way to build a sketch."""

    def __init__(self, cls, number, **arguments):
        self.cls, self.arguments = cls, arguments
        self.has_table = issubclass(cls, TableSketch)
        self.deletes, self.merges = cls.weight_rule.low < 0, cls.mergeable
        phase = {True: "-exact", False: "-table", None: ""}[arguments.get("exact_start")]
        self.name = f"{cls.__name__}{number or ''}{phase}"

    def __repr__(self):
        return self.name

    def make(self, **changes):
        return self.cls(**self.arguments | changes)

    def stream(self, length, keys, seed=0, deletions=True):
        """Seeded items and weights that this sketch accepts."""
        sketch, random = self.make(), np.random.default_rng(seed)
        low, high = max(sketch.weight_rule.low, -3 if deletions else 1), min(sketch.weight_rule.high, 3)
        items = [example_item(sketch, number) for number in random.integers(keys, size=length).tolist()]
        return items, random.integers(low, high + 1, size=length).tolist()


def _cases():
    for cls in CLASSES:
        usual = {"alpha": 0.2, "delta": 0.05} if issubclass(cls, TableSketch) else {}
        for number, arguments in enumerate(EXAMPLES.get(cls.__name__, [usual])):
            if issubclass(cls, TableSketch):
                yield Case(cls, number, **arguments, seed=7, exact_start=True)
                yield Case(cls, number, **arguments, seed=7, exact_start=False)
            else:
                yield Case(cls, number, **arguments)


CASES = list(_cases())
