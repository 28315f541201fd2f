"""One log in every format."""

import json

from tests.replay.helpers import parquet

ROWS = [(f"k{i}", i % 3 - 1) for i in range(3000)]
LOGS = {
    "csv": ("k,w\n" + "".join(f"{k},{w}\n" for k, w in ROWS)).encode(),
    "jsonl": "".join(json.dumps({"k": k, "w": w}) + "\n" for k, w in ROWS).encode(),
    "parquet": parquet({"k": [k for k, _ in ROWS], "w": [w for _, w in ROWS]}, row_group_size=700),
}
KW = {"key": "k", "weight": "w"}
