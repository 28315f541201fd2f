"""What an estimate promises."""

from typing import NamedTuple

# A relative error that covers a floating-point evaluation of a norm from exact counts.
FLOAT_ERROR = 2.0**-44
# The `alpha` and `delta` of a sketch or window that was given none.
DEFAULT_RHO, DEFAULT_ETA = 0.05, 0.01


class Contract(NamedTuple):
    """On every accepted stream, with probability `1 - eta` over the seed,

        (1 - rho) f - tau  <=  query()  <=  (1 + rho) f + tau.

    `f` is the statistic after any fixed per-event map, such as rounding edge costs. That map moves
    the statistic by a factor within `1 +- rounding`, which costs accuracy but no privacy.
    """

    rho: float = 0.0
    tau: float = 0.0
    eta: float = 0.0
    rounding: float = 0.0
