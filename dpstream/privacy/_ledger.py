"""A budget in a SQLite file, with every spend and release, shared by runs and processes."""

import json
import os
import secrets
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

from dpstream._durable import SQLITE_PRAGMAS

from ._budget import Book, Budget, Charge, checked_totals
from ._release import Outcome, outcome_of

_APPLICATION_ID = int.from_bytes(b"DPSL")
_VERSION = 1
_WAIT_SECONDS = 120
_SCHEMA = (
    "CREATE TABLE budget (id TEXT NOT NULL, epsilon TEXT NOT NULL, delta TEXT)",
    """CREATE TABLE spends (query TEXT NOT NULL, name TEXT NOT NULL, epsilon TEXT NOT NULL,
        delta TEXT NOT NULL, description TEXT NOT NULL, time TEXT NOT NULL, PRIMARY KEY (query, name))""",
    """CREATE TABLE releases (query TEXT NOT NULL, label TEXT NOT NULL, spend TEXT NOT NULL,
        release TEXT NOT NULL, PRIMARY KEY (query, label))""",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {_VERSION}",
)


class Spend(NamedTuple):
    """One line of a ledger, with the releases that it paid for, by label."""

    time: datetime
    description: str
    epsilon: float
    delta: float
    releases: dict[str, Outcome]


class Ledger(Budget):
    """A `Budget` kept in a file. Each spend and release is committed before the release is returned.

    `epsilon` creates the file if need be. An existing ledger keeps its totals: leave them out, or give
    the same ones. The file holds releases and public parameters only.
    """

    _book: "_FileBook"

    def __init__(
        self, path: str | os.PathLike[str], epsilon: float | None = None, delta: float | None = None
    ) -> None:
        self._path = Path(path).absolute()
        self._book = _FileBook(self._path, epsilon, delta)

    def spends(self) -> list[Spend]:
        """Every spend, oldest first."""
        return self._book.spends()

    def __reduce__(self) -> tuple[Any, ...]:
        return Ledger, (self._path,)


class _FileBook(Book):
    def __init__(self, path: Path, epsilon: float | None, delta: float | None) -> None:
        self._path = path
        self._id: str | None = None
        if epsilon is None and not self._path.exists():
            raise FileNotFoundError(
                f"{self._path}: no such ledger. To start one, give its budget: epsilon=, or --budget."
            )
        super().__init__(*checked_totals(1 if epsilon is None else epsilon, delta))
        if epsilon is not None:
            self._create()
        with self._transaction() as db:
            self._id, stored_epsilon, stored_delta = self._header(db)
        for name, given, mine, stored in (
            ("epsilon", epsilon, self.epsilon, stored_epsilon),
            ("delta", delta, self.delta, stored_delta),
        ):
            if given is not None and mine != stored:
                was = "no limit" if stored is None else f"{float(stored):g}"
                raise ValueError(
                    f"{self._path}: this ledger's {name} is fixed at {was}, and cannot become {given}."
                )
        self.epsilon, self.delta = stored_epsilon, stored_delta

    def spends(self) -> list[Spend]:
        with self._transaction() as db:
            lines = {
                (query, name): Spend(
                    datetime.fromisoformat(time),
                    description,
                    float(Fraction(epsilon)),
                    float(Fraction(delta)),
                    {},
                )
                for query, name, epsilon, delta, description, time in db.execute(
                    "SELECT * FROM spends ORDER BY rowid"
                )
            }
            for query, label, spend, release in db.execute("SELECT * FROM releases ORDER BY rowid"):
                lines[query, spend].releases[label] = outcome_of(json.loads(release))
        return list(lines.values())

    def _create(self) -> None:
        # Never open an existing ledger here: closing it would drop this process's SQLite locks on it.
        with suppress(FileExistsError):
            os.close(os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600))
        with self._transaction(write=True) as db:
            if not db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                for statement in _SCHEMA:
                    db.execute(statement)
                delta = None if self.delta is None else str(self.delta)
                db.execute(
                    "INSERT INTO budget VALUES (?, ?, ?)", (secrets.token_hex(16), str(self.epsilon), delta)
                )

    def _header(self, db: sqlite3.Connection) -> tuple[str, Fraction, Fraction | None]:
        if db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise ValueError("it is not a dpstream ledger")
        if (version := db.execute("PRAGMA user_version").fetchone()[0]) > _VERSION:
            raise ValueError(f"it has format version {version}, and this release reads {_VERSION}. Upgrade")
        identity, epsilon, delta = db.execute("SELECT * FROM budget").fetchone()
        return identity, Fraction(epsilon), None if delta is None else Fraction(delta)

    @contextmanager
    def _transaction(self, write: bool = False) -> Iterator[sqlite3.Connection]:
        """A connection for each use, so that threads and forked processes need no care."""
        try:
            uri = self._path.as_uri() + "?mode=rw"
            with closing(sqlite3.connect(uri, uri=True, timeout=_WAIT_SECONDS, isolation_level=None)) as db:
                for pragma in SQLITE_PRAGMAS:
                    db.execute(f"PRAGMA {pragma}")
                db.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                if self._id is not None and self._header(db)[0] != self._id:
                    raise ValueError("it has been replaced by another ledger")
                yield db
                db.execute("COMMIT")
        except sqlite3.OperationalError as error:
            raise OSError(f"{self._path}: the ledger cannot be used: {error}.") from None
        except (sqlite3.Error, ValueError, TypeError, LookupError, ZeroDivisionError) as error:
            raise ValueError(f"{self._path}: the ledger cannot be used: {error}.") from None

    def _sums(self, db: sqlite3.Connection) -> tuple[Fraction, Fraction]:
        rows = db.execute("SELECT epsilon, delta, count(*) FROM spends GROUP BY epsilon, delta").fetchall()
        epsilon, delta = (sum((Fraction(row[j]) * row[2] for row in rows), Fraction(0)) for j in (0, 1))
        return epsilon, delta

    def spent(self) -> tuple[Fraction, Fraction]:
        with self._transaction() as db:
            return self._sums(db)

    def identity(self) -> str:
        return f"ledger {self._id}"

    def pay(self, charge: Charge) -> None:
        with self._transaction(write=True) as db:
            paid = {
                name for (name,) in db.execute("SELECT name FROM spends WHERE query = ?", (charge.query,))
            }
            if not self.admits(charge, paid, self._sums(db)):
                return
            now = datetime.now(UTC).isoformat(timespec="seconds")
            db.execute(
                "INSERT INTO spends VALUES (?, ?, ?, ?, ?, ?)",
                (charge.query, charge.name, str(charge.epsilon), str(charge.delta), charge.description, now),
            )

    def _read(self, db: sqlite3.Connection, query: str, labels: list[str]) -> dict[str, Outcome]:
        found = {}
        for label in labels:
            row = db.execute(
                "SELECT release FROM releases WHERE query = ? AND label = ?", (query, label)
            ).fetchone()
            if row:
                found[label] = outcome_of(json.loads(row[0]))
        return found

    def recorded(self, query: str, labels: list[str]) -> dict[str, Outcome]:
        with self._transaction() as db:
            return self._read(db, query, labels)

    def record(self, charge: Charge, drawn: dict[str, Outcome]) -> dict[str, Outcome]:
        with self._transaction(write=True) as db:
            db.executemany(
                "INSERT OR IGNORE INTO releases VALUES (?, ?, ?, ?)",
                ((charge.query, label, charge.name, release.to_json()) for label, release in drawn.items()),
            )
            return self._read(db, charge.query, list(drawn))
