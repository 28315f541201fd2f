"""The claim that privacy rests on: one row, whatever it holds, stops the run or changes its own event alone.

To cover a new format, add to FORMATS; a new compression, to PACKINGS; a new flag, to FLAGS; a new way to
run, to WAYS; and a new trick, to `hostile`. Every run goes through the command line, in this process.
"""

import codecs
import gzip
import io
import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from contextlib import chdir, redirect_stderr, redirect_stdout
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import pyarrow as pa
import pytest
import typer
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

from dpstream import cli
from dpstream.cli._job import Job
from dpstream.cli._running import live
from dpstream.query._private_series import SeriesEngine
from dpstream.replay._cells._keys import key_bytes
from dpstream.replay._following import follower
from dpstream.window._scheduled_windows import ScheduledWindows
from tests.replay.helpers import PACKERS, parquet, zipped
from tests.replay.topics import MockCluster

AT = b"2024-01-01T12:00"
COMMAND = "--stat distinct --epsilon 1 --alpha 0 --span 1d --start 2024-01-01 --end 2024-01-03"
BY_NAME, BY_NUMBER = "--key user --time at", "--key 1 --time 2"
CHANGES = "--stat l0 --key after.id|before.id --time at --weight op --weight-map c=1,u=0,d=-1"


def lines(top):
    return lambda rows, ended: top + b"\n".join(rows) + b"\n" * (ended and bool(rows))


def delimited(delimiter):
    return lambda user, note: delimiter.join([user, AT, note])


def json_row(user, note):
    return b'{"user":"%s","at":"%s","note":"%s"}' % (user, AT, note)


def change_row(user, note):
    """An insertion, or by its note a deletion or an update that may change the key."""
    state, other = b'{"id":"%s"}' % user, b'{"id":"%s"}' % note
    change = (state, b"null", b"d") if note == b"x" else (b"null", state, b"c")
    change = (other, state, b"u") if note in (b"eve", b"#", b"{") else change
    return b'{"before":%s,"after":%s,"op":"%s",' % change + b'"at":"%s","note":"%s"}' % (AT, note)


def access_row(user, note):
    return b'::1 - %s [01/Jan/2024:12:00:00 +0000] "GET / HTTP/1.1" 200 - "-" "%s"' % (user, note)


def parquet_file(rows, _ended):
    return parquet({"user": pa.array(rows, pa.binary()), "at": pa.array([AT] * len(rows), pa.binary())})


class Format(NamedTuple):
    suffix: str
    flags: str
    row: Callable  # (user, note) -> a row, with nothing escaped
    file: Callable  # (rows, whether the last has its line end) -> bytes
    user: str = "user"  # the column, for flags that name it
    delimited: bool = True


FORMATS = {
    "csv": Format(".csv", BY_NAME, delimited(b","), lines(b"user,at,note\n")),
    "titled csv": Format(".csv", BY_NAME, delimited(b";"), lines(b"Visits\n\nuser;at;note\n")),
    "tsv": Format(".tsv", BY_NAME, delimited(b"\t"), lines(b"user\tat\tnote\n")),
    "headerless": Format(".csv", f"{BY_NUMBER} --delimiter ,", delimited(b","), lines(b""), "1"),
    "spaced": Format(".log", BY_NUMBER, delimited(b" "), lines(b""), "1"),
    "weighted": Format(".log", f"{BY_NUMBER} --stat l0 --weight 3", delimited(b" "), lines(b""), "1"),
    "jsonl": Format(".jsonl", BY_NAME, json_row, lines(b""), delimited=False),
    "changes": Format(".jsonl", CHANGES, change_row, lines(b""), "after.id|before.id", False),
    "clf": Format(".log", "--kind clf --key user --time time", access_row, lines(b""), delimited=False),
    "parquet": Format(".parquet", BY_NAME, lambda user, _note: user, parquet_file, delimited=False),
}
PACKINGS = {"": bytes, ".gz": PACKERS["gzip"], ".zst": PACKERS["zstd"], ".xz": PACKERS["xz"]}
PACKINGS |= {".bz2": PACKERS["bz2"], ".zip": lambda content: zipped(content, ["log"])}
FLAGS = [  # one of each is drawn
    ["--on-invalid skip", "--on-invalid clip", ""],
    ["", "", "", "--quoting line", "--quoting none"],
    ["", "", "", "--encoding cp1252"],
    ["", "", "", "--calendar Asia/Tokyo"],
    ["", "", "", "--where {user}!=eve", "--where {user}!=zé", "--key 3|{user}"],
]


class Way(NamedTuple):
    flags: str = ""
    files: int = 1
    piped: bool = False  # the last file is standard input
    grows: bool = False  # an earlier run saw only the first rows of the last file
    folder: bool = False  # the files are partitions, which exist only if they have rows


CHECKPOINT, UNTIL = "--checkpoint state", "--checkpoint state --until 2024-01-02"
WAYS = {  # a pipe cannot resume, so it takes no checkpoint
    f"{name}, {files} files": way._replace(files=files)
    for name, way in {
        "once": Way(),
        "piped": Way(piped=True),
        "checkpoint": Way(CHECKPOINT),
        "resumed": Way(CHECKPOINT, grows=True),
        "until": Way(UNTIL),
        "until, resumed": Way(UNTIL, grows=True),
    }.items()
    for files in (1, 3)
}
WAYS |= {
    "folder": Way(files=3, folder=True),
    "folder, resumed": Way(CHECKPOINT, files=3, grows=True, folder=True),
    "folder, until, resumed": Way(UNTIL, files=3, grows=True, folder=True),
    "followed, 1 file": Way("--follow"),
    "followed, 3 files": Way(f"--follow {CHECKPOINT}", files=3),
    "followed, folder": Way("--follow", files=3, folder=True),
}

MARKS = [codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_LE, codecs.BOM_UTF8 * 2]
SIGNATURES = [b"\x1f\x8b", b"BZh91AY&SY", b"PK\x03\x04", b"PAR1\x15", b"P*M\x18", b"SQLite format 3\0"]
TEXTS = [b'"', b'"mug', b'27"', b'""', b'"a"b', b'",', b',"', b"{", b"#", b"\x1a", b"\0", b"\xe9", b"\\", b""]
TEXTS += [b"-", b"-0800", b"-0800]", b"PM", b"1.2E+18", b'] "']
LINES = [
    b"null",
    b"user,at,note",
    b"failed, user, at",
    b"user;at",
    b"user\tat",
    b"sep=;",
    b"sep=a",
    b"{",
    b"[",
    b"",
]
LINES += [json_row(b"eve", b""), b"x" * 257 + b"ustar  \0", codecs.BOM_UTF16_LE + "{".encode("utf-16-le")]


def hostile(form):
    """Rows of one physical line."""
    whole = form.row(b"eve", b"x")
    cells = st.sampled_from([b"eve", *TEXTS])
    # A whole archive as a row. Those whose bytes hold a line end are several rows.
    archives = [zipped(form.file([whole], True), [name]) for name in ("a.csv", "b.jsonl", "c")]
    archives = [row for row in [*archives, gzip.compress(whole, mtime=0)] if len(row.splitlines()) == 1]
    return st.one_of(
        st.builds(form.row, cells, cells),
        st.sampled_from([form.row(b"eve", b'"mug'), form.row(b"zed", b'27"')]),
        st.sampled_from([start + whole for start in MARKS + SIGNATURES]),
        st.sampled_from(LINES + archives),
        st.binary(max_size=8).map(lambda row: b"".join(row.splitlines())),
    )


command_line = cache(lambda: typer.main.get_command(cli.app))  # building it takes longer than a run


def replay(arguments, stdin):
    """The events that one run hands to the windows of sketches, or None if the run stops."""
    seen = Counter()

    def record(_self, keys, weights, times):
        weights = [1] * len(keys) if weights is None else weights.tolist()
        seen.update(zip(map(key_bytes, keys.column(0).to_pylist()), weights, times.tolist(), strict=True))

    with (
        mock.patch.object(cli, "app", command_line()),
        mock.patch.object(ScheduledWindows, "update_many", record),
        mock.patch.object(SeriesEngine, "releases", return_value=[]),
        mock.patch.object(Job, "_page", return_value=live.Page()),
        mock.patch.object(live, "TICK", 1),
        mock.patch.object(follower, "PATIENCE", 0),
        mock.patch.object(sys, "argv", ["dpstream", "replay", *arguments.split()]),
        mock.patch.object(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin))),
        mock.patch("warnings.showwarning"),
        redirect_stdout(io.StringIO()),
        redirect_stderr(io.StringIO()) as errors,
        pytest.raises(SystemExit) as stop,
    ):
        cli.main()
    assert stop.value.code in (0, 1), errors.getvalue()
    return None if stop.value.code else seen


class Setting(NamedTuple):
    form: Format
    way: Way
    packing: str = ""
    named: bool = True
    flags: str = ""

    def events(self, files, ended):
        """All that reaches the sketch from these files, each a list of rows. None if a run stops."""
        form, way, total = self.form, self.way, Counter()
        names = [f"log{n}" + (form.suffix + self.packing) * self.named for n in range(len(files))]
        paths = " ".join([*names[:-1], "-"] if way.piped else names)
        if way.folder:
            names, paths = [f"logs/part={n}/{name}" for n, name in enumerate(names)], "logs --where part!=9"
        stages = [(files, ended)]
        if way.grows and form.file is not parquet_file:  # Parquet cannot grow
            stages.insert(0, ([*files[:-1], files[-1][:3]], [*ended[:-1], len(files[-1]) > 3 or ended[-1]]))
        if way.grows and way.folder:  # the first partition comes late
            stages[:-1] = [([[], *stages[0][0][1:]], stages[0][1])]
        flags = f"{COMMAND} {form.flags} {way.flags} {self.flags.format(user=form.user)}"
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            for stage in stages:
                for name, rows, end in zip(names, *stage, strict=True):
                    content = PACKINGS[self.packing](form.file(rows, end))
                    if rows or not way.folder:
                        Path(name).parent.mkdir(parents=True, exist_ok=True)
                        Path(name).write_bytes(content)
                seen = replay(f"{paths} {flags}", content)
                if seen is None:
                    return None
                total += seen
        return total


def plain_rows(form, file, count):
    return [form.row(f"zoë{file}{n}".encode(), b"2") for n in range(count)]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("form", FORMATS)
@settings(max_examples=7, phases=[Phase.generate])  # the logs are small already, and shrinking is slow
@given(data=st.data())
def test_one_row_stops_the_run_or_changes_its_own_event_alone(form, way, data):
    form, way, draw = FORMATS[form], WAYS[way], data.draw
    packing = draw(st.just("") | st.sampled_from(list(PACKINGS)), "packing")
    flags = " ".join(draw(st.sampled_from(choices)) for choices in FLAGS)
    setting = Setting(form, way, packing, draw(st.booleans(), "named"), flags)

    files = [plain_rows(form, file, draw(st.sampled_from([5, 1, 0]))) for file in range(way.files)]
    # Without --until an unended row is fed but not saved, so two runs would record it twice.
    ended = [draw(st.booleans()) or (way.grows and way.flags != UNTIL) for _ in files]
    which = draw(st.sampled_from(range(way.files)[::-1]))
    rows = files[which]

    def place():
        return draw(st.sampled_from([0, len(rows)]) | st.integers(0, len(rows)))

    for other in draw(st.lists(hostile(form), max_size=2), "other rows"):
        rows.insert(place(), other)
    # With and without a row covers adding and removing it. Two rows in one place covers replacing.
    at, logs = place(), [(files, ended)]
    for row in draw(st.lists(hostile(form) | st.just(form.row(b"ann", b"x")), min_size=1, max_size=2), "row"):
        logs.append(([*files[:which], [*rows[:at], row, *rows[at:]], *files[which + 1 :]], ended))
        assume(not any(form_one_row(form, *pair) for pair in pairwise(logs[-1][0][which])))
    if at == len(rows):  # a missing line end is that row's own, and goes with it
        logs[0] = files, [end or file == which for file, end in enumerate(ended)]

    without, *others = (setting.events(*log) for log in logs)
    for events in others:
        if without is not None and events is not None:
            assert not without - events, "other rows were lost or changed"
            assert (events - without).total() <= 1, "other rows were gained"
    if len(others) == 2 and None not in others:
        assert (others[0] - others[1]).total() <= 1 and (others[1] - others[0]).total() <= 1


def form_one_row(form, first, second):
    """Whether two neighbours are, byte for byte, one proper row with a line break in a cell.

    No reader can tell those apart unless the first is wide enough to be a row. docs/privacy.md lists this.
    """
    delimiter = form.row(b"", b"")[:1]
    opens = first.count(b'"') and first.count(delimiter) != 2
    return form.delimited and opens and b'"' in second


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("form", FORMATS)
def test_a_plain_log_is_read_whole(form, way):
    """So the property above is not met by stopping every run, or by recording nothing."""
    form, way = FORMATS[form], WAYS[way]
    files = [plain_rows(form, file, 5) for file in range(way.files)]
    for packing, named in ("", True), (".gz", False):
        events = Setting(form, way, packing, named).events(files, [True] * way.files)
        assert sorted(key.decode() for key, *_ in events.elements()) == [
            f"zoë{file}{n}" for file in range(way.files) for n in range(5)
        ]


@pytest.mark.parametrize("form", FORMATS)
@given(data=st.data())
def test_no_row_stops_a_run_whose_flags_settle_everything(form, data):
    form = FORMATS[form]
    flags = "--on-invalid skip --quoting line --date-order ymd --timezone UTC --no-sniff --where {user}!=zed"
    flags += " --weight-map -=0" * (form is FORMATS["weighted"])
    setting = Setting(form, Way(), data.draw(st.sampled_from(["", ".gz"])), True, flags)
    rows = plain_rows(form, 0, 3)
    rows.insert(data.draw(st.sampled_from([0, 1, 3])), data.draw(hostile(form)))
    assert setting.events([rows], [True]).total() in (3, 4)


def test_an_open_quote_holds_back_no_row():
    setting = Setting(FORMATS["csv"], Way(UNTIL), flags="--on-invalid skip")
    rows = [setting.form.row(b"eve", b'"mug'), *plain_rows(setting.form, 0, 5)]
    assert setting.events([rows], [True]).total() == 5
    assert setting._replace(flags="--on-invalid skip --quoting multiline").events([rows], [True]) is None


def test_only_the_last_file_may_still_be_growing():
    form = FORMATS["jsonl"]
    files = [plain_rows(form, file, 1) for file in range(4)]
    assert Setting(form, Way(UNTIL)).events(files, [False] * 4).total() == 3


def test_a_row_that_adds_a_partition_decides_nothing_about_an_unended_row():
    setting = Setting(FORMATS["jsonl"], Way(UNTIL, folder=True))
    first, second = (plain_rows(setting.form, file, 1) for file in range(2))
    assert [setting.events([first, more], [False, True]).total() for more in ([], second)] == [1, 2]


def test_a_private_run_guards_its_quotes_unless_told_otherwise():
    form = FORMATS["csv"]
    rows = [form.row(b"eve", b'"mug'), *plain_rows(form, 0, 5), form.row(b"zed", b'27"')]
    assert Setting(form, Way()).events([rows], [True]) is None
    assert Setting(form, Way(), flags="--quoting multiline").events([rows], [True]).total() == 1


EVE = json_row(b"eve", b"x")
MESSAGES = [None, b"", b"\n", EVE + b"\n" + EVE, EVE + b"\r" + EVE, EVE + EVE, b"[%s,%s]" % (EVE, EVE)]
MESSAGES += [
    EVE.replace(b",", b",\r\n"),
    EVE[:-3],
    b'"}',
    b"\xef\xbb",
    json_row(b"\xff", b""),
    gzip.compress(EVE),
]


@pytest.fixture(scope="module")
def cluster():
    return MockCluster()


@pytest.mark.parametrize("way", ["", "--follow"])
@settings(max_examples=12, phases=[Phase.generate])
@given(data=st.data())
def test_no_message_stops_a_run_that_skips_or_changes_another(cluster, way, data):
    form = FORMATS["jsonl"]
    values = plain_rows(form, 0, 4)
    odd = data.draw(st.lists(st.sampled_from(MESSAGES) | hostile(form) | st.binary(max_size=9), max_size=4))
    for value in odd:
        values.insert(data.draw(st.integers(0, len(values))), value)
    flags = f"{COMMAND} {BY_NAME} --on-invalid skip --where user!=zé {way}"
    events = replay(f"{cluster.topic(values)} {flags}", b"")
    keys = Counter(key for key, *_ in events.elements())
    assert [keys[f"zoë0{n}".encode()] for n in range(4)] == [1] * 4
    assert keys.total() <= 4 + len(odd)
