"""Ways to see what a mechanism does: its draws without the noise, and many releases of one state."""

import secrets
from contextlib import contextmanager
from functools import cache
from types import SimpleNamespace
from unittest.mock import patch

from scipy.stats import dlaplace

from dpstream.privacy import _noise
from dpstream.privacy._mechanisms.grid import Grid
from dpstream.privacy._publisher import draw
from sketches._core.protocols import Reading
from sketches._core.sizing import smallest


def mechanism_of(query):
    return query._engine.publisher.mechanism


def frozen(reading):
    """A reading that computes each of its numbers once."""
    names = "raw_estimate", "bounded_estimate", "direct_statistic", "exact_load", "exact_answer"
    return SimpleNamespace(**{name: cache(getattr(reading, name)) for name in names})


def release_of(query, reading):
    """A release that nothing is paid for."""
    return draw(query._engine.terms, mechanism_of(query), lambda: reading)


class Fixed(Reading):
    def __init__(self, estimate):
        self._estimate = estimate

    def raw_estimate(self):
        return self._estimate


@contextmanager
def _spying(first):
    seen, point = SimpleNamespace(draws=[], centre=None), Grid.point

    def sampler(kind):
        def note(scale):
            seen.draws.append((kind, scale))
            return first if len(seen.draws) == 1 else 0

        return note

    def note_centre(grid, index):
        seen.centre = index
        return point(grid, index)

    with (
        patch.object(_noise, "discrete_laplace", sampler("laplace")),
        patch.object(_noise, "discrete_gaussian", sampler("gaussian")),
        patch.object(Grid, "point", note_centre),
    ):
        yield seen


def asked(query, reading, test_noise=0):
    """The noise that a release asks for, if its first draw is `test_noise` and any other is 0."""
    with _spying(test_noise) as seen:
        release = release_of(query, reading)
    kind, scale = seen.draws[-1]
    width = release.upper - release.lower
    return {"kind": kind, "centre": seen.centre, "scale": scale, "first": seen.draws[0][1], "width": width}


def branches(query, reading):
    """For a query with a size test: the chance and the noise of the exact branch, and of the table's."""
    far = 2**40
    exact, table = asked(query, reading, -far), asked(query, reading, far)
    if exact == table:
        return (0.0, None), (1.0, table)
    failing = smallest(lambda n: asked(query, reading, n - far) == table, 1, 2 * far) - far
    noise = dlaplace(1 / table["first"])
    return (noise.cdf(failing - 1), exact), (noise.cdf(-failing), table)


class Swaying:
    """A user's sketch of BASE plus the number of events, which errs as badly as its stated curve allows.

    One seed in five errs by all of rho, and the others by a twentieth. Odd counts err up, and even ones down.
    """

    BASE, BAD = 10**7, 0.2

    def __init__(self, rho=None, bad=None):
        self.rho, self.count = rho, 0
        self.seed = [secrets.randbelow(5) == 0] if bad is None else bad

    def update(self, item, weight=1):
        self.count += 1

    def query(self):
        if self.rho is None:
            return 0
        error = self.rho * (1 if self.seed[0] else 0.05) * (1 - 1e-9)
        return (self.BASE + self.count) * (1 + (error if self.count % 2 else -error))

    def tail(self, rho, tau):
        return None if self.rho is None else 0 if rho >= self.rho else self.BAD if rho >= self.rho / 20 else 1

    def tuned(self, rho, eta):
        return Swaying(rho)

    def empty_like(self):
        return Swaying(self.rho, self.seed)

    def sensitivity(self, max_weight):
        return 1
