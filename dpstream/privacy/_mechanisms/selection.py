"""The two choices that a table makes from its data: which groups to show, and where to bound its users."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _noise
from .vectors import Noise, Points

_THRESHOLD_SHARE = 2 / 3
_AT_A_TIME = 16


class Threshold(NamedTuple):
    """Shows the groups that somebody voted for, and whose noisy vote is at least `points`.

    Precondition. A user who votes for t groups gives each at most `votes[t - 1]` points, and votes for no
    more.
    Claim. On two neighbours, the groups that have votes in both cost what `noise` spends. With probability
    at least `1 - chance`, no other group is shown.
    Proof. A group that has votes in only one neighbour has them from the user in question alone. There are t
    such groups at most, and each passes with probability at most `chance / t`. This is the weighted Gaussian
    (or Laplace) mechanism of Gopi et al., "Differentially private set union".
    """

    noise: Noise
    radius: int
    points: int

    @classmethod
    def of(cls, noise: Noise, radius: int, votes: list[float], chance: float) -> "Threshold":
        needed = (vote + noise.beyond(radius, min(chance, 0.25) / t) for t, vote in enumerate(votes, 1))
        return cls(noise, radius, math.ceil(max(needed)))

    def passed(self, votes: Points) -> tuple[NDArray[np.intp], Points]:
        """The places of those that pass, and their noisy votes."""
        noisy = self.noise.added(votes, self.radius)
        places = np.flatnonzero(noisy >= self.points)
        return places, noisy[places]


class Scan(NamedTuple):
    """Picks the first of some rising bounds that few enough users exceed.

    Precondition. Between neighbours every count moves by at most `step`, and all in the same direction.
    Claim. The place that it returns is `epsilon`-private.
    Proof. This is the sparse vector technique, with the smaller noise that such counts allow (Lyu, Su and
    Li). Say it stops at place j on one stream. If the neighbour's counts are higher, every earlier count
    still fails, and lowering the noise on count j by `step` makes it pass. If they are lower, lower the
    threshold's noise as well. Those two shifts cost the two shares of epsilon. Passing none is the same
    without count j.

    If the threshold's noise took it below 0, the scan could run far past the largest user. So it never aims
    for fewer than three times that noise's scale.
    """

    epsilon: float

    def first(self, counts: Points, aim: float, step: int) -> int:
        of_threshold, of_count = (step / (self.epsilon * s) for s in (_THRESHOLD_SHARE, 1 - _THRESHOLD_SHARE))
        threshold = math.floor(max(aim, 3 * of_threshold)) + _noise.discrete_laplace(of_threshold)
        for start in range(0, len(counts), _AT_A_TIME):
            passing = _noise.add_to_each("laplace", counts[start : start + _AT_A_TIME], of_count) <= threshold
            if passing.any():
                return start + int(passing.argmax())
        return len(counts) - 1
