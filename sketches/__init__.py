"""Approximation algorithms for streams. They state their error and add no noise: nothing here is private."""

import sys

from ._core import contract as _contract
from ._core import saving as _saving
from ._core.contract import Contract
from ._core.saving import from_bytes
from ._distinct.distinct_count import DistinctCount
from ._distinct.knw_l0 import KNWL0
from ._exact.lis import LIS
from ._exact.present import Present
from ._exact.sum import Sum
from ._forest.agm_mst import AGMMST
from ._norms.ams import AMS
from ._norms.ganguly_woodruff import GangulyWoodruffLp
from ._norms.knpw import KNPWLp

__all__ = [
    "AGMMST",
    "AMS",
    "KNWL0",
    "LIS",
    "Contract",
    "DistinctCount",
    "GangulyWoodruffLp",
    "KNPWLp",
    "Present",
    "Sum",
    "from_bytes",
]

# Stored pickles name these two modules.
sys.modules.update({"sketches._contract": _contract, "sketches._summary": _saving})
