"""What the reader yields."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np
    import pyarrow as pa
    from numpy.typing import NDArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Batch:
    """One or more valid rows, in the log's order. A column that was not asked for is None.

    A column of `keys`, `users` or `groups` holds strings. It holds bytes if it has a binary id of Parquet's
    that is not text, or a group in a legacy encoding. Text and its bytes in UTF-8 are the same key.

    `position` is a JSON-able dict that stands for everything up to and including this batch; pass it to
    `read_log(resume=...)`. `provisional` marks a file's last row when no line end follows it: its writer may
    not have finished it, so a checkpoint is best taken before such a batch and not after.
    """

    keys: pa.Table | None = None
    weights: NDArray[np.int64] | None = None
    values: NDArray[np.float64] | None = None
    times: NDArray[np.datetime64] | None = None
    edges: NDArray[np.int64] | None = None
    users: pa.Table | None = None
    groups: pa.Table | None = None
    amounts: NDArray[np.float64] | None = None
    position: dict[str, Any]
    provisional: bool = False

    def __len__(self) -> int:
        columns = (
            self.keys,
            self.weights,
            self.values,
            self.times,
            self.edges,
            self.users,
            self.groups,
            self.amounts,
        )
        return next((len(column) for column in columns if column is not None), 0)
