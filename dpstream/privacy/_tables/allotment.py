"""How far one protected unit can move each step of a table, and so the noise that each step gets.

A table is drawn in sheets. A sheet has one number for each of its groups, and covers one window or one pane.

Claim. The steps together are (epsilon, delta)-private for one unit added or removed.
Proof. Fix the secret seed, and assume that it gives the unit's user, groups and bins codes that no other has.
Among n keys that fails with a chance of about n / 2^64 for each, which a thousandth of delta is left for.
Every step's input is a sum over pieces (bounding.py), each a function of one user's own rows and of what has
been released. So a unit moves a step only through its user's pieces:

- A whole user has one piece in each window, which appears or vanishes.
- A single row is a piece of one pane, which lies in `overlap` windows.
- A period has a piece of its own in each pane that it touches, for `Count`, `Total` and `Mean`. With listed
  groups each pane gets its noise once, and windows add up noisy panes. With unlisted groups a later window
  may show a group for which the pane drew nothing, so each window adds up the pieces and gets noise of its
  own.
- For `Users` and votes, a period changes its user's one piece in each window that it overlaps. Both versions
  are within the radius and nowhere negative, so they differ by at most 2 radii in L1 and root 2 in L2. Where
  no user is ever scaled, each entry is 0 or 1 in both, and they differ by at most one radius.

The choice of a bound reads one sheet, in which the unit's pieces all vanish, or its user's one piece changes.
So the counts of pieces above each candidate all move the same way, as `Scan` needs. The shares of all steps
add up to 1, so by vectors.py they cost (epsilon, delta_1) together, where the same groups have votes in both
neighbours. Any other group shows with probability at most delta_2 on either neighbour (`Threshold`), and
those draws affect nothing else. So leaving them out moves the first neighbour's chances down by at most
delta_2, and the second's up by a factor of at most 1 / (1 - delta_2), and those two together cost delta_2
only.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dpstream.metrics import Count, Mean, Sketched, Total, Users

from .._mechanisms.selection import Scan, Threshold
from .._mechanisms.vectors import Allowance, Noise, check_drawable
from .bounding import FLOAT_SLACK, Floats, points_in_one, radius_of, snapped
from .question import Question

Tallied = Users | Count | Total | Mean

#: The share of the votes, where groups are unlisted.
VOTE_SHARE = 0.4
#: What a metric spends on choosing its bound, under Laplace noise and under Gaussian.
_CHOICE_SHARES = (0.2, 0.1)
#: Of a mean's share, what its count and its centred sum get. An error in the count matters less.
_MEAN_SHARES = (1 / 3, 2 / 3)
_COLLISION_SHARE = 0.001  # of delta
#: The groups that one user votes for, at most: without `max_groups`, and with it.
_USUAL_VOTES, _MOST_VOTES = 100, 1024
#: Without `max_groups`, the kind of noise is picked as if each user were in this many groups.
_ASSUMED_GROUPS = 16
_CHOICES_IN_A_SERIES = 12
#: If every sheet can have this epsilon to choose its own bound, it does.
_AMPLE = 0.25


@dataclass(frozen=True)
class Epochs:
    """Runs of consecutive sheets that share one chosen bound. Shorter ones come first, if they `grow`."""

    length: int
    grow: bool = False

    def of(self, sheet: int) -> int:
        """The first sheet of its epoch.

        >>> [Epochs(6, grow=True).of(sheet) for sheet in range(14)]
        [0, 1, 2, 2, 4, 4, 6, 6, 6, 6, 6, 6, 12, 12]
        """
        if self.grow and 0 < sheet < self.length:
            return 1 << (sheet.bit_length() - 1)
        return sheet - sheet % self.length

    def touched(self, sheets: int) -> int:
        """By so many consecutive sheets, which start at the first if epochs grow.

        Where windows leave gaps, their panes are numbered 0, 2, 4 and so on. The choice is then made on an
        epoch's first pane, so a unit can still reach only two choices.
        """
        if self.grow:
            return -(-sheets // self.length) + (self.length - 1).bit_length()
        return -(-(sheets - 1) // self.length) + 1


@dataclass(frozen=True, eq=False)
class Measure:
    """How one metric is bounded, and its noise."""

    name: str
    metric: Tallied
    #: Whether a piece is all of a user's rows in a sheet. If not, it is those of one period in one pane.
    across: bool
    #: Whether its sheets are panes, and not windows.
    by_pane: bool
    power: int
    #: The bounds that it may have, rising. There is one if it is fixed.
    candidates: Floats
    #: One for each vector that it releases: for a mean, the count's and then the sum's.
    noises: tuple[Noise, ...]
    scan: Scan | None
    epochs: Epochs
    #: The most pieces that one unit has in a sheet.
    pieces: int

    def chosen_bound(self, exceeding: np.ndarray, groups: int) -> float:
        """About the norm at which the noise that a higher bound adds outweighs the users that it lets in."""
        assert self.scan is not None
        # Users point different ways among many groups, so what is cut from them adds up to less.
        aim = self.noises[0].deviation * math.sqrt(groups) * min(groups**0.25, 3)
        bound = self.candidates[self.scan.first(exceeding, aim, self.pieces)]
        limit = limit_of(self.metric)
        return float(bound if limit is None else min(bound, snapped(limit * groups ** (1 / self.power))))


@dataclass(frozen=True)
class Vote:
    """Each user gives 1 to each of at most `most` groups, scaled down to a norm of `bound`."""

    most: int
    bound: float
    power: int
    threshold: Threshold
    #: The `Users` metric whose value is the noisy vote itself.
    shared_with: str | None


def limit_of(metric: Tallied) -> float | None:
    return 1.0 if isinstance(metric, Users) else metric.limit


def candidates_of(question: Question, metric: Tallied, power: int) -> Floats:
    limit, groups = limit_of(metric), question.max_groups
    if limit is None and not question.user and not isinstance(metric, Total) and metric.weight is None:
        limit = 1.0  # a row counts once
    if limit is None:
        fractions = np.arange(-20 if isinstance(metric, Total) else 0, 0)
        return np.asarray(snapped(2.0 ** np.append(fractions, np.arange(0, 54.1, 0.25))))
    most = float(groups or (len(question.groups) if question.groups else 2**20)) ** (1 / power)
    steps = 2.0 ** np.arange(0, 0 if groups else math.log2(most) - 1e-9, 0.25)
    return np.asarray(snapped(limit * np.append(steps, most)))


class Allotment:
    """The budget of all that is not a sketch. Everything here comes from public parameters."""

    def __init__(self, question: Question, epsilon: float, delta: float, gaussian: bool) -> None:
        self._question, self.gaussian = question, gaussian
        unlisted, delta = question.groups is None, delta * (1 - _COLLISION_SHARE)
        self._strays = delta * (0.5 if gaussian else 1.0) * unlisted
        self._allowance = Allowance.of(gaussian, epsilon, delta - self._strays)
        tallied = {name: each for name, each in question.metrics.items() if not isinstance(each, Sketched)}
        votes = 0.0 if not unlisted else VOTE_SHARE if tallied else 1.0
        each = (1 - votes) / max(len(tallied), 1)
        self.vote = self._vote(tallied, votes, each) if unlisted else None
        shared = self.vote and self.vote.shared_with
        self.measures = [self._measure(name, tallied[name], each) for name in tallied if name != shared]

    @classmethod
    def best(cls, question: Question, epsilon: float, delta: float) -> "Allotment":
        """With the kind of noise that errs less."""
        if question.groups is None and not delta:
            raise ValueError(
                "with delta=0 the groups must be public, since a group that one user is in could never be "
                "shown. Pass groups=, or delta > 0."
            )
        kinds = [
            cls(question, epsilon, delta, gaussian) for gaussian in ((False, True) if delta else (False,))
        ]
        best = min(kinds, key=cls._typical_error)
        for noise in best.noises:
            check_drawable(noise)
        return best

    @property
    def noises(self) -> list[Noise]:
        noises = [measure.noises[-1] for measure in self.measures]
        return noises + ([self.vote.threshold.noise] if self.vote else [])

    def _typical_error(self) -> float:
        listed = self._question.groups
        groups = self._question.max_groups or min(len(listed) if listed else math.inf, _ASSUMED_GROUPS)
        return sum(math.log(noise.deviation * groups ** (1 / self._allowance.power)) for noise in self.noises)

    @cached_property
    def windows_touched(self) -> int:
        schedule, periods = self._question.schedule, self._question.periods
        if schedule is None:
            return 1
        if periods is not None:
            return periods.windows_touched(schedule)
        return len(schedule.windows) if self._question.user else schedule.overlap

    @property
    def _stretch_of_presence(self) -> float:
        """How far a unit moves its user's vector of presence, in radii."""
        question = self._question
        if not question.user:
            return 1 + FLOAT_SLACK
        never_scaled = question.groups is not None and question.max_groups == len(question.groups)
        return 1.0 if question.per is None or never_scaled else 2 ** (1 / self._allowance.power)

    def _vote(self, tallied: dict[str, Tallied], share: float, each: float) -> Vote:
        question, power = self._question, self._allowance.power
        most = min(question.max_groups or _USUAL_VOTES, _MOST_VOTES)
        users = (name for name, metric in tallied.items() if metric == Users(question.vote_weight))
        # One count for both gets both shares. It is used where no user's vote is the weaker for that.
        shared = next(users, None) if most * share <= share + each else None
        bound = float(snapped(most ** (1 / power))) if shared else 1.0
        noise = self._allowance.noise(
            share + each * bool(shared), self.windows_touched, self._stretch_of_presence
        )
        votes = [
            min(1, bound / t ** (1 / power)) * float(points_in_one(bound)) + 1 for t in range(1, most + 1)
        ]
        chance = self._strays / self.windows_touched
        return Vote(most, bound, power, Threshold.of(noise, radius_of(bound), votes, chance), shared)

    def _measure(self, name: str, metric: Tallied, share: float) -> Measure:
        question, allowance = self._question, self._allowance
        schedule, periods = question.schedule, question.periods
        whole_user = bool(question.user) and periods is None
        across = whole_user or isinstance(metric, Users)
        by_pane = not across and schedule is not None and question.groups is not None
        panes = periods.panes_touched(schedule) if periods and schedule else 1
        times = panes if by_pane else self.windows_touched
        pieces = 1 if across or by_pane or schedule is None else min(panes, schedule.panes_each)
        stretch = self._stretch_of_presence if isinstance(metric, Users) or not question.user else pieces

        candidates = candidates_of(question, metric, allowance.power)
        epochs = Epochs(-(-times // _CHOICES_IN_A_SERIES), grow=True) if whole_user else Epochs(times)
        scan, choice = None, _CHOICE_SHARES[self.gaussian]
        if len(candidates) > 1:
            scan = Scan(allowance.epsilon(share * choice, times))
            if scan.epsilon >= pieces * _AMPLE:
                epochs = Epochs(1)
            else:
                scan = Scan(allowance.epsilon(share * choice, epochs.touched(times)))
            share *= 1 - choice
        parts = _MEAN_SHARES if isinstance(metric, Mean) else (1.0,)
        noises = tuple(allowance.noise(share * part, times, stretch) for part in parts)
        return Measure(
            name, metric, across, by_pane, allowance.power, candidates, noises, scan, epochs, pieces
        )
