"""A source's bytes as a stream of chunks, decompressed according to its first bytes."""

import io
import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import PurePath
from threading import Event
from typing import IO, Any

from dpstream.replay._errors import LogError, Stopped, listed
from dpstream.replay._sources import Source
from dpstream.replay._sources._shortcut import Shortcut

CHUNK_BYTES = 2 << 20
Chunks = Iterator[bytes]

# None of these begins a line of ordinary text, and none reaches past the first line.
_MAGIC = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "parquet": rb"PAR1[\x00\x15]",
    "an Excel workbook": rb"\xd0\xcf\x11\xe0",
    "a tar archive": rb"[^\r\n]{257}ustar(\x0000|  \x00)",
    "an lz4 file": rb"\x04\x22\x4d\x18",
    "a SQLite database": rb"SQLite format 3\x00",
    "an Arrow file": rb"ARROW1\x00\x00",
}
PACKED_SUFFIXES = {".gz", ".gzip", ".bz2", ".xz", ".zst", ".zstd", ".zip"}


class Content:
    """`chunks` yields the content. For a pipe, a chunk is whatever has arrived.

    Without `sniff`, only a file that is named as compressed is unpacked. Without `sniff`, or when the user
    says that it `is_text`, the content is not examined.
    """

    def __init__(
        self,
        source: Source,
        stack: ExitStack,
        stop: Event,
        *,
        sniff: bool = True,
        is_text: bool = False,
        shortcut: Shortcut | None = None,
    ) -> None:
        self._stack, self._stop = stack, stop
        self._file, self._name = stack.enter_context(source.open(stop)), source.name
        self._piped = 0
        self.size = source.size() if self._file.seekable() else None
        packing, self.chunks = "text", self._read()
        if sniff or PACKED_SUFFIXES & {suffix.lower() for suffix in PurePath(self._name).suffixes}:
            packing, self.chunks = _identify(self.chunks)
        self.is_packed = packing in ("gzip", "bz2", "xz", "zstd", "zip")
        self.shortcut = None if self.is_packed else shortcut
        content = packing
        if self.is_packed:
            inner = (
                self._unzip(self._seekable(self.size is not None))
                if packing == "zip"
                else self._inflate(packing)
            )
            content, self.chunks = _identify(self._guarded(packing, inner))
        if not sniff or (is_text and self.suffix != ".parquet"):
            content = "text"
        if content not in ("text", "parquet"):
            what = f"{content} data inside {packing} data" if " " not in content else content
            raise LogError(f"this is {what}. Unpack or export it as CSV, JSON Lines or Parquet.")
        self.is_parquet = content == "parquet"

    @property
    def suffix(self) -> str:
        """The extension that tells the format: ".csv" for "log.CSV.1.gz"."""
        suffixes = [suffix.lower() for suffix in PurePath(self._name).suffixes]
        return next((s for s in reversed(suffixes) if s not in PACKED_SUFFIXES and not s[1:].isdigit()), "")

    @property
    def bytes_done(self) -> int:
        return self._piped if self.size is None else min(self.size, self._file.tell())

    def seekable(self) -> IO[bytes]:
        """The content as a file; an unnamed temporary one where it is piped or compressed."""
        return self._seekable(self.size is not None and not self.is_packed)

    def _seekable(self, in_place: bool) -> IO[bytes]:
        import tempfile

        file = self._file
        if not in_place:
            file = self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            file.writelines(self.chunks)
        file.seek(0)
        return file

    def _read(self) -> Chunks:
        while chunk := self._file.read(CHUNK_BYTES):
            self._check_stop()
            self._piped += len(chunk)
            yield chunk

    def _check_stop(self) -> None:
        if self._stop.is_set():
            raise Stopped

    def _inflate(self, packing: str) -> Chunks:
        import bz2
        import lzma

        if packing == "zstd":
            return _unzstd(self.chunks)
        decoders: dict[str, Callable[[], Any]] = {
            "gzip": lambda: zlib.decompressobj(wbits=31),
            "bz2": bz2.BZ2Decompressor,
            "xz": lambda: lzma.LZMADecompressor(memlimit=256 << 20),
        }
        return _members(self.chunks, decoders[packing])

    def _unzip(self, file: IO[bytes]) -> Chunks:
        import zipfile

        with zipfile.ZipFile(file) as archive:
            # zipfile ignores what follows an archive, so a first row that is one would replace the log.
            file.seek(max(0, file.seek(0, os.SEEK_END) - (1 << 17)))
            after = file.read().rpartition(b"PK\x05\x06")[2][18:]
            if re.search(rb"[\r\n]", after) and not self._name.lower().endswith(".zip"):
                raise LogError(
                    "lines of text follow the zip data. Unzip it, or pass --no-sniff if it is text."
                )
            names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.[^/]|__MACOSX)", name)]
            if "[Content_Types].xml" in names or "mimetype" in names:
                raise LogError("this is a spreadsheet or a document. Export it as CSV.")
            if len(names) != 1:
                raise LogError(
                    f"a zip file must hold one log, but this holds {listed(names) or 'none'}. Unzip it."
                )
            if archive.getinfo(names[0]).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                # zipfile expands the other methods without a bound on memory.
                raise LogError("this zip file uses a method other than deflate. Unzip it.")
            self._name = names[0]
            with archive.open(names[0]) as member:
                yield from iter(lambda: member.read(CHUNK_BYTES), b"")

    def _guarded(self, packing: str, chunks: Chunks) -> Chunks:
        try:
            for chunk in chunks:
                self._check_stop()
                yield chunk
        except (LogError, Stopped):
            raise
        except Exception as error:  # each decoder has its own, and zipfile has many
            raise LogError(
                f"the {packing} data is damaged or cut short ({error}). Restore the file, or wait until it "
                "is written."
            ) from None


def peek(chunks: Chunks, size: int) -> tuple[bytes, Chunks]:
    """At least `size` leading bytes, unless a line or the stream ends first; and the whole stream."""
    head = b""
    for chunk in chunks:
        head += chunk
        if len(head) >= size or b"\n" in head or b"\r" in head:
            break
    return head, chain([head] if head else [], chunks)


def _identify(chunks: Chunks) -> tuple[str, Chunks]:
    head, chunks = peek(chunks, 16)
    return next((name for name, magic in _MAGIC.items() if re.match(magic, head)), "text"), chunks


def _members(chunks: Chunks, new_decoder: Callable[[], Any]) -> Chunks:
    """Decompress members laid end to end, never more than a chunk at a time."""
    decoder = None
    for chunk in chunks:
        output = bytearray()
        for start in range(0, len(chunk), 1 << 17):  # decoders copy their unused input at every call
            data, full = chunk[start : start + (1 << 17)], False
            while data or full:
                if decoder is None and not (data := data.lstrip(b"\0")):
                    break
                decoder = decoder or new_decoder()
                piece = decoder.decompress(data, CHUNK_BYTES // 2 + 1)
                output += piece
                data, full = getattr(decoder, "unconsumed_tail", b""), len(piece) > CHUNK_BYTES // 2
                if decoder.eof:
                    data, full, decoder = decoder.unused_data, False, None
                if len(output) > CHUNK_BYTES // 2:
                    yield bytes(output)
                    output.clear()
        if output:
            yield bytes(output)
    if decoder is not None:
        raise EOFError("it ends inside a member")


class _ChunkFile(io.RawIOBase):
    def __init__(self, chunks: Chunks) -> None:
        self._chunks, self._rest = chunks, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size], self._rest = self._rest[:size], self._rest[size:]
        return size


def _unzstd(chunks: Chunks) -> Chunks:
    import pyarrow as pa

    with pa.CompressedInputStream(pa.PythonFile(_ChunkFile(chunks), mode="r"), "zstd") as stream:
        yield from iter(lambda: stream.read(CHUNK_BYTES), b"")
