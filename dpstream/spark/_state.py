"""The driver's checkpoint: `state.sqlite`, of mode 0600, with application id "DPSS" and user version 1.

    series    one row
        id          the query's name in a ledger
        parameters  JSON: all that a restart must repeat, and the rule that the noise is calibrated by
        summary     the empty, tuned windows, which hold the seed
        source      "batch" or "streaming"; NULL before the first run
        batch       the last micro-batch that `cells` holds; -1 for none
        closed      the number of windows that have been released
    cells     (number, pane, sketch): a sketch for each group, by its place in sorted order, and open pane
    releases  (first, lines): JSON Lines for the windows from `first` up to the next row's. A series without
              an end keeps only the latest rows
    synced    (batch, files): JSON, a CRC-32 for each of Spark's files that is durable; at most one row

A micro-batch's sketches are committed with its number, and releases with `closed`, so neither can repeat.
A writer that does not know `synced` leaves its `batch` behind, which voids it. The file `holder`, beside the
database, names the process that has it open.
"""

import json
import os
import socket
import sqlite3
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from dpstream._durable import SQLITE_PRAGMAS, make_folder, sync_folder
from sketches._core.params import brief
from sketches._core.sketch import Sketch

from ._codec import Codec

_VERSION = 1
_SCHEMA = (
    """CREATE TABLE series (id TEXT NOT NULL, parameters TEXT NOT NULL, summary BLOB NOT NULL, source TEXT,
        batch INTEGER NOT NULL, closed INTEGER NOT NULL)""",
    """CREATE TABLE cells (number INTEGER NOT NULL, pane INTEGER NOT NULL, sketch BLOB NOT NULL,
        PRIMARY KEY (pane, number))""",
    "CREATE INDEX by_group ON cells (number, pane)",
    "CREATE TABLE releases (first INTEGER PRIMARY KEY, lines TEXT NOT NULL)",
    f"PRAGMA user_version = {_VERSION}",
)
_SETTINGS = (
    "locking_mode = EXCLUSIVE",
    "journal_mode = TRUNCATE",
    *SQLITE_PRAGMAS,
    "secure_delete = ON",
)


class State:
    """Holds the file's lock until `close`, so that one series at a time uses a checkpoint."""

    _kind, _application_id = "SparkSeries", int.from_bytes(b"DPSS")
    _own_tables: tuple[str, ...] = ()

    def __init__(self, folder: Path, codec: Codec) -> None:
        self._path, self._codec, self._lock = folder / "state.sqlite", codec, threading.RLock()
        self._holder, self._held = folder / "holder", False
        make_folder(folder, 0o700)
        with suppress(FileExistsError):
            os.close(os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600))
            sync_folder(folder)
        with self._using():
            self._db = sqlite3.connect(self._path, timeout=0, isolation_level=None, check_same_thread=False)
        try:
            self._prepare()
        except BaseException:
            self.close()
            raise

    def _prepare(self) -> None:
        with self._using():
            for setting in _SETTINGS:
                self._db.execute(f"PRAGMA {setting}")
        with self._transaction():
            if not self._one("SELECT count(*) FROM sqlite_master"):
                for statement in (
                    *_SCHEMA,
                    *self._own_tables,
                    f"PRAGMA application_id = {self._application_id}",
                ):
                    self._db.execute(statement)
            if self._one("PRAGMA application_id") != self._application_id:
                raise ValueError(f"{self._path} is not the checkpoint of a {self._kind}.")
            if (version := self._one("PRAGMA user_version")) > _VERSION:
                raise ValueError(
                    f"{self._path} has format version {version}, and this release reads {_VERSION}. Upgrade."
                )
            self._db.execute(
                "CREATE TABLE IF NOT EXISTS synced (batch INTEGER NOT NULL, files TEXT NOT NULL)"
            )
        self._held = True
        with suppress(OSError):  # it only serves a message
            self._holder.write_text(f"process {os.getpid()} on {socket.gethostname()}", "utf-8")

    def close(self) -> None:
        with self._lock:
            if self._held:
                self._held = False
                with suppress(OSError):
                    self._holder.unlink()
            self._db.close()

    def _in_use(self) -> RuntimeError:
        try:
            holder = self._holder.read_text("utf-8", "replace")
        except OSError:
            holder = ""
        holder = holder or "a process that `lsof` on that file will name"
        return RuntimeError(f"{self._path} is in use by a running series, in {holder}. Stop that first.")

    @contextmanager
    def _using(self) -> Iterator[None]:
        with self._lock:
            try:
                yield
            except sqlite3.Error as error:
                if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
                    raise self._in_use() from None
                kind = OSError if isinstance(error, sqlite3.OperationalError) else ValueError
                raise kind(f"{self._path}: the checkpoint cannot be used: {error}.") from None

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._using(), self._db:
            self._db.execute("BEGIN EXCLUSIVE")
            yield

    def _one(self, query: str, *values: Any) -> Any:
        with self._using():
            row = self._db.execute(query, values).fetchone()
        return row and row[0]

    @property
    def id(self) -> str | None:
        """None until `begin`."""
        return self._one("SELECT id FROM series")  # type: ignore[no-any-return]

    @property
    def batch(self) -> int:
        return int(self._one("SELECT batch FROM series"))

    @property
    def closed(self) -> int:
        return int(self._one("SELECT closed FROM series"))

    @property
    def synced(self) -> dict[str, int] | None:
        """What `note_synced` was last given; None if no list has been kept up."""
        files = self._one("SELECT files FROM synced JOIN series USING (batch)")
        return None if files is None else dict(json.loads(files))

    def note_synced(self, files: dict[str, int]) -> None:
        with self._transaction():
            self._db.execute("DELETE FROM synced")
            self._db.execute("INSERT INTO synced SELECT batch, ? FROM series", (json.dumps(files),))

    def begin(self, identity: str, parameters: dict[str, Any], rule: dict[str, Any], summary: Any) -> None:
        row = identity, json.dumps(parameters | {"rule": rule}), self._codec.dumps(summary)
        with self._transaction():
            self._db.execute("INSERT INTO series VALUES (?, ?, ?, NULL, -1, 0)", row)

    def resume(self, parameters: dict[str, Any]) -> tuple[Any, Any]:
        """The rule and the summary that `begin` saved, provided that the parameters are the same."""
        saved = json.loads(self._one("SELECT parameters FROM series"))
        changes = [
            f"{name} was {brief(saved.get(name))} and is now {brief(value)}"
            for name, value in json.loads(json.dumps(parameters)).items()
            if saved.get(name) != value
        ]
        if changes:
            raise ValueError(
                f"{self._path.parent} holds a series with other parameters: {'; '.join(changes)}. Repeat "
                "them, or use a new checkpoint and output, which spends epsilon again."
            )
        return saved.get("rule"), self._codec.loads(self._one("SELECT summary FROM series"))

    def check_source(self, source: str) -> None:
        with self._transaction():
            self._db.execute("UPDATE series SET source = ? WHERE source IS NULL", (source,))
        if (had := self._one("SELECT source FROM series")) != source:
            raise ValueError(
                f"this series has read a {had} DataFrame, so a {source} one could count events twice. "
                f"Pass a {had} DataFrame, or start another series."
            )

    def add(self, partials: Iterable[tuple[int, int, bytes]], batch: int | None) -> None:
        """Merge in a micro-batch; or with `batch=None`, replace every cell. All or nothing."""
        with self._transaction():
            if batch is None:
                self._db.execute("DELETE FROM cells")
            elif batch != self.batch + 1:
                raise RuntimeError(
                    f"micro-batch {batch} cannot follow {self.batch}: {self._path} is out of step."
                )
            else:
                self._db.execute("UPDATE series SET batch = ?", (batch,))
                self._db.execute("UPDATE synced SET batch = ?", (batch,))
            for group, pane, data in partials:
                if batch is not None and (held := self.sketch(group, pane)) is not None:
                    held.merge(self._codec.loads(data))
                    data = self._codec.dumps(held)
                self._db.execute("INSERT OR REPLACE INTO cells VALUES (?, ?, ?)", (group, pane, data))

    def sketch(self, group: int, pane: int) -> Sketch | None:
        data = self._one("SELECT sketch FROM cells WHERE number = ? AND pane = ?", group, pane)
        return None if data is None else self._codec.loads(data)

    def _all(self, query: str, *values: Any) -> list[Any]:
        with self._using():
            return self._db.execute(query, values).fetchall()

    def saved(self, group: int, among: range) -> dict[int, bytes]:
        """Its sketches in these panes."""
        query = "SELECT pane, sketch FROM cells WHERE number = ? AND pane >= ? AND pane < ? ORDER BY pane"
        return dict(self._all(query, group, among.start, among.stop))

    def sizes(self, among: range) -> dict[int, dict[int, int]]:
        """The bytes of each sketch in these panes, by group and then by pane, rising."""
        query = "SELECT number, pane, length(sketch) FROM cells WHERE pane >= ? AND pane < ? ORDER BY pane"
        sizes: dict[int, dict[int, int]] = {}
        for group, pane, size in self._all(query, among.start, among.stop):
            sizes.setdefault(group, {})[pane] = size
        return sizes

    def record(self, windows: range, lines: str, oldest_pane: int) -> None:
        """Commit the releases of the next windows, and forget the panes that no other window needs."""
        with self._transaction():
            self._record(windows, lines, oldest_pane)

    def _record(self, windows: range, lines: str, oldest_pane: int) -> None:
        self._db.execute("INSERT INTO releases VALUES (?, ?)", (windows.start, lines))
        self._db.execute("UPDATE series SET closed = ?", (windows.stop,))
        self._db.execute("DELETE FROM cells WHERE pane < ?", (oldest_pane,))

    def forget(self, before: int) -> None:
        """Drop the releases of earlier windows. `closed` stays, so they are never drawn again."""
        if self.oldest_kept < before:
            with self._transaction():
                self._db.execute("DELETE FROM releases WHERE first < ?", (before,))

    @property
    def oldest_kept(self) -> int:
        return int(self._one("SELECT min(first) FROM releases") or 0)

    def releases(self, since: int = 0) -> Iterator[tuple[int, str]]:
        """What `record` committed for the windows from `since`, in order: first windows and lines."""
        while (first := self._one("SELECT min(first) FROM releases WHERE first >= ?", since)) is not None:
            yield first, self._one("SELECT lines FROM releases WHERE first = ?", first)
            since = first + 1
