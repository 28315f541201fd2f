"""Runs in the peers' venv: `worker.py MODULE FILE` answers each line of settings with one release.

A peer's module has `load(path)`, and `release(rows, *, epsilon, delta, rho, noise, ...)`, which gives the
noisy number of rows in each group. Its other settings are:

- `listed`, the public groups, or else `select`, the most groups that a user counts for when they are chosen.
  The choice gets half of the budget, and `rule` names its mechanism where the library has several.
- `groups` and `each`, a user's most groups and rows in each, or else `total`, their most rows in all.

`rho` maps "whole" and "half" to the zCDP budgets for (epsilon, delta) and for half of both, and "shared" to
that for (epsilon, delta / 2).
"""

import json
import os
import sys
from importlib import import_module

if __name__ == "__main__":
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # some peers print advice
    peer = import_module(sys.argv[1])
    rows = peer.load(sys.argv[2])
    for line in sys.stdin:
        counts = peer.release(rows, **json.loads(line))
        print(json.dumps({str(key): float(count) for key, count in counts.items()}), file=answers, flush=True)
