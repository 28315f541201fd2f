import errno
import os
import sqlite3
import sys
from contextlib import closing

import pytest

from dpstream import _durable

fcntl = pytest.importorskip("fcntl")


@pytest.fixture
def synced(monkeypatch):
    """The inodes that `fsync` was given, in order."""
    seen = []
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setattr(os, "fsync", lambda descriptor: seen.append(os.fstat(descriptor).st_ino))
    return seen


def inodes(*paths):
    return [path.stat().st_ino for path in paths]


def mac(patch, code=None):
    calls = []

    def control(descriptor, command):
        calls.append((os.fstat(descriptor).st_ino, command))
        if code:
            raise OSError(code, os.strerror(code))

    patch.setattr(sys, "platform", "darwin")
    patch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    patch.setattr(fcntl, "fcntl", control)
    return calls


def test_a_tree_is_synced_from_its_leaves_to_its_own_name(synced, tmp_path):
    inner = tmp_path / "root" / "inner"
    inner.mkdir(parents=True)
    for name in "wanted", "unwanted":
        (inner / name).touch()
    (inner / "gone").symlink_to("nowhere")
    _durable.sync_tree(inner.parent, lambda path: path.name != "unwanted")
    assert synced == inodes(inner / "wanted", inner, inner.parent, tmp_path)


def test_each_new_folder_has_its_name_synced(synced, tmp_path):
    for _ in range(2):
        _durable.make_folder(tmp_path / "a" / "b", 0o700)
    assert synced == inodes(tmp_path / "a", tmp_path)
    assert (tmp_path / "a" / "b").stat().st_mode & 0o777 == 0o700


def test_a_mac_flushes_the_drive(synced, monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    calls = mac(monkeypatch)
    _durable.sync_file(tmp_path / "file")
    _durable.sync_folder(tmp_path)
    assert calls == [(inode, 51) for inode in inodes(tmp_path / "file", tmp_path)] and not synced


def test_a_mac_falls_back_only_where_the_flush_is_unsupported(synced, monkeypatch, tmp_path):
    mac(monkeypatch, errno.ENOTSUP)
    _durable.sync_folder(tmp_path)
    mac(monkeypatch, errno.EIO)
    with pytest.raises(OSError, match=os.strerror(errno.EIO)):
        _durable.sync_folder(tmp_path)
    assert synced == inodes(tmp_path)


def test_sqlite_takes_the_pragmas(tmp_path):
    with closing(sqlite3.connect(tmp_path / "db")) as db:
        for pragma in _durable.SQLITE_PRAGMAS:
            db.execute(f"PRAGMA {pragma}")
        assert [db.execute(f"PRAGMA {name}").fetchone() for name in ("synchronous", "fullfsync")] == [
            (3,),
            (1,),
        ]
