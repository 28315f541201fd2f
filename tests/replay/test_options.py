from dataclasses import fields

import pytest
import typer
from typer.testing import CliRunner

from dpstream.cli._flag_groups import with_groups
from dpstream.cli._format_options import Reading
from dpstream.replay import LogError, LogFormat
from tests.replay.helpers import open_log, write


def test_every_field_has_a_flag_of_its_name():
    app, built = typer.Typer(), []

    @app.command()
    @with_groups
    def command(reading: Reading):
        built.append(reading.format())

    flags = {param.opts[0] for param in typer.main.get_command(app).params}
    assert {"--" + field.name.replace("_", "-") for field in fields(LogFormat)} <= flags
    CliRunner().invoke(app, [])
    CliRunner().invoke(app, ["--no-header", "--delimiter", "tab", "--weight-map", "+=1,-=-1"])
    assert built == [LogFormat(), LogFormat(header=False, delimiter="\t", weight_map={"+": 1, "-": -1})]


@pytest.mark.parametrize("text", ["add", "1", "add=x", "a=1,a=2", "a=1,A=2", ""])
def test_bad_weight_maps(text):
    with pytest.raises(LogError, match="--weight-map"):
        Reading(weight_map=[text])


@pytest.mark.parametrize(
    "bad",
    [
        {"kind": "xml"}, {"delimiter": "ab"}, {"encoding": "hex"}, {"encoding": "utf-7"}, {"skip_rows": -1},
        {"timezone": "../x"}, {"timezone": "Mars/Olympus"}, {"time_format": "%H:%M"},
        {"time_format": "%Y %Z"},
        {"key": 0}, {"key": []}, {"edge": [1, 2]}, {"max_weight": 1.5}, {"max_weight": float("nan")},
        {"vertices": 0}, {"on_invalid": "ignore"}, {"weight_map": {"a": 1}},
        {"where": "k"}, {"where": "=a"}, {"where": "k>=4"}, {"where": "k==a"}, {"where": 'k="a'},
    ],
    ids=str,
)  # fmt: skip
def test_bad_options_are_refused_before_reading(folder, bad):
    with pytest.raises(LogError, match="--" + next(iter(bad)).replace("_", "-")):
        open_log(write(folder, "k\n"), **{"key": "k", **bad})


def test_a_missing_file_is_refused_before_any_is_read(folder):
    with pytest.raises(LogError, match=r"gone\.csv: No such file"):
        open_log([write(folder, "k\n"), folder / "gone.csv"], key="k")
