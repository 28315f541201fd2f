import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpstream.replay import LogError
from tests.replay.helpers import chunks_of, open_log, read, rows_of, write

CLEAN = "user,change\n007,1\nZoë,-1\n12345678901234567890,2\n"
ROWS = [("007", 1), ("Zoë", -1), ("12345678901234567890", 2)]
USER = {"key": "user", "weight": "change"}

SAVED_AS = {
    "utf-8 with a mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16-be": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "declared delimiter": "sep=:\n" + CLEAN.replace(",", ":"),
    "padded": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "other case": CLEAN.replace("user,change", "User,CHANGE"),
    "titles": "Export of user data\nMade on Monday, by us\n\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n", '\n\n,\n  \n"",""\n'),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "signs and points": CLEAN.replace(",1", ",+1").replace("-1", "-1.0").replace(",2", ",2e0"),
    "all quoted": "".join('"' + line.replace(",", '", "') + '"\n' for line in CLEAN.split()),
    "concatenated": CLEAN.replace("Zoë", "user,change\n\ufeffuser,change\nZoë"),
    "wrapped header": CLEAN.replace("\n", ",\r\n").replace("change,", 'change,"a\r\nb"'),
    "dos end mark": CLEAN + "\x1a",
}


@pytest.mark.parametrize("size", [1, 7, 1000])
@pytest.mark.parametrize("way", SAVED_AS)
def test_a_file_as_people_save_it_reads_like_a_clean_one(folder, way, size):
    with chunks_of(size):
        assert read(folder, SAVED_AS[way], **USER) == ROWS


cells = st.text(st.sampled_from('ab0 é,;"\t\r\n😀'), max_size=6)


@given(
    st.lists(st.tuples(cells, cells, st.integers(-(2**63) + 1, 2**63 - 1))),
    st.sampled_from(",;\t|"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.integers(1, 200),
)
def test_whatever_the_csv_module_writes_is_read_back(folder, rows, delimiter, quoting, size):
    out = io.StringIO()
    csv.writer(out, delimiter=delimiter, quoting=quoting).writerows([("k", "other", "w"), *rows])
    with chunks_of(size):
        got = read(folder, out.getvalue(), key="k", weight="w", keep_spaces=True, allow_empty_keys=True)
    assert got == [(key, weight) for key, _, weight in rows]


@pytest.mark.parametrize("size", [1, 5, 1000])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_errors_give_the_physical_line(folder, end, size):
    text = 'Title\n\nuser,change\n"a\nb\nc",1\n\n,\nd,1\ne,x\nf,y\n'.replace("\n", end)
    with chunks_of(size), pytest.raises(LogError, match=r"log\.csv line 10: weight 'x' is not") as error:
        read(folder, text, **USER)
    assert error.value.line == 10


def test_the_earliest_bad_row_is_reported_whatever_its_column(folder):
    with pytest.raises(LogError, match="line 2: weight"):
        read(folder, "user,change\na,x\n,1\nb,1,1\n", **USER)


@pytest.mark.parametrize(
    ("text", "name", "options"),
    [
        ("a +1\nb\t -1\n  a   +1  \n", "log.txt", {"key": 1, "weight": 2}),
        ("+ a\n- b\n+ a\n", "log", {"key": "2", "weight": "1"}),
        ("a,1\nb,-1,extra\na,1\n", "log.csv", {"key": 1, "weight": 2}),
        ("# note\na;1\nb;-1\na;1\n", "log", {"key": 1, "weight": 2, "delimiter": ";", "comment": "#"}),
        ("k;w\na;1\nb;-1\na;1\n", "log", {"key": 1, "weight": 2, "header": True}),
        ("k w\na 1\nb -1\na 1\n", "log", {"key": "k", "weight": "w"}),
        ("2,1\na,1\nb,-1\na,1\n", "log", {"key": "2", "weight": "1", "header": True}),
        ("k,w\nk,w,x\nk,w\na,1\nb,-1\na,1\n", "log", {"key": "k", "weight": 2, "skip_rows": 2}),
        (
            "k,w\na,Add\nb, RÉMOVE\na,add\n",
            "log",
            {"key": "k", "weight": "w", "weight_map": {"add": 1, "rémove": -1}},
        ),
    ],
)
def test_layouts(folder, text, name, options):
    assert read(folder, text, name, **options) == [("a", 1), ("b", -1), ("a", 1)]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN, {"key": "id"}, "no column 'id' for --key. The columns are 'user', 'change'"),
        ("a,b\nid,1\nc,1\n", {"key": "id"}, "The columns are 'a', 'b'"),
        ("a,b\n1,2,3\n", {"key": "id"}, r"The columns are 'a', 'b'\."),
        ("a,a\n1,2\n", {"key": "a"}, "columns 1 and 2 are both named 'a'"),
        (CLEAN, {"key": 1}, "--header or --no-header"),
        (CLEAN, {"key": 1, "weight": 2}, "line 1: .*--header"),
        (CLEAN, {"key": "user", "header": False}, "takes a column's number"),
        ("a;1\n", {"key": 1, "header": False, "on_invalid": "skip"}, "--delimiter"),
        ("a;b|c\n", {"key": 1, "header": True}, "--delimiter"),
        (CLEAN.encode("cp1252"), {**USER, "encoding": "utf-8"}, "line 3: .*--encoding"),
        (CLEAN.encode("utf-16-le"), USER, "--encoding utf-16-le"),
        ("é,b\n".encode("cp1252"), {"key": "é"}, "--encoding"),
        ("user,change\na,1,5\n", USER, "line 2: the row has 3 cells .* header has 2"),
        ("user,change\na\n", USER, "line 2: the row has 1 cell "),
        ("user,change\n,1\n", USER, "--allow-empty-keys"),
        ("user,change\na,-\n", USER, "--weight-map"),
        ('user,change\n"a,1\nb,1\n', USER, "line 2: a quote opens"),
        ("", USER, "empty"),
    ],
)
def test_refusals_name_the_way_out(folder, content, options, message):
    with pytest.raises(LogError, match=message):
        read(folder, content, **options)


def test_code_pages_need_a_flag_only_for_the_columns_read(folder):
    assert read(folder, CLEAN.encode("cp1252"), encoding="windows-1252", **USER) == ROWS
    assert read(folder, CLEAN.encode("cp1252"), weight="change") == [(1,), (-1,), (2,)]


def test_na_is_a_key_and_one_column_keeps_rows_that_repeat_its_header(folder):
    assert read(folder, "user\nNA\nnull\nuser\n", key="user") == [("NA",), ("null",), ("user",)]


@pytest.mark.parametrize("stray", ['"x,1', 'x,"1', '"x"y,1'])
@pytest.mark.parametrize("later", ["b", '"b"'])
def test_a_stray_quote_costs_only_its_own_row(folder, stray, later):
    log = open_log(write(folder, f"user,change\n{stray}\na,1\n{later},2\nc,3\n"), on_invalid="skip", **USER)
    assert rows_of(log) == [("a", 1), ("b", 2), ("c", 3)]
    assert (log.rows, log.skipped, log.first_skipped.line) == (3, 1, 2)


def test_a_stray_quote_is_given_up_at_the_line_limit(folder):
    path = write(folder, 'user,change\n"x,1\n' + ("a" * 997 + ",1\n") * 12_000 + 'y",1\n')
    assert sum(map(len, open_log(path, on_invalid="skip", **USER))) == 12_001


@pytest.mark.parametrize("text", ['k,w\na,"1\nb,1\nc",1\n', "k,w\n" + 'a","b\n' * 50])
def test_a_malformed_row_that_spans_lines_is_never_skipped(folder, text):
    with pytest.raises(LogError, match=r"line 2: .*--quoting line"):
        read(folder, text, key="k", weight="w", on_invalid="skip")


@pytest.mark.parametrize(
    ("encoding", "junk"),
    [("utf-8", b"\xe2"), ("shift_jis", b"\x81"), ("gb18030", b"\x81\x30"), ("utf-16-le", b"\x00\xd8")],
)
def test_an_undecodable_byte_costs_only_its_own_row(folder, encoding, junk):
    content = "w,k\n1,x".encode(encoding) + junk + "\n2,b\n3,c\n".encode(encoding)
    assert read(folder, content, key="k", weight="w", encoding=encoding, on_invalid="skip") == [
        ("b", 2),
        ("c", 3),
    ]
