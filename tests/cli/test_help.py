"""Help speaks of flags and files, and never of Python's types."""

import re

import pytest
import typer

from dpstream.cli import app

ROOT = typer.main.get_command(app)
COMMANDS = {"": ROOT, **ROOT.commands}


@pytest.mark.parametrize("name", COMMANDS)
def test_help_lists_every_flag_and_no_type(run, name, monkeypatch):
    monkeypatch.setattr("typer.rich_utils.MAX_WIDTH", 200)
    result = run(f"{name} --help")
    text = re.sub(r"\x1b\[[0-9;]*m", "", result.out)
    assert result.code == 0
    assert re.findall(r"<[^<>\s]+>|list\[|\b(?:TEXT|INTEGER|FLOAT|BOOLEAN)\b", text) == []
    for param in COMMANDS[name].params:
        assert (param.metavar or "") in text
        assert param.param_type_name == "argument" or all(flag in text for flag in param.opts)


@pytest.mark.parametrize(("name", "files"), [("replay", "FILE..."), ("graph", "FILE"), ("ledger", "FILE")])
def test_the_usage_line_names_the_files_plainly(run, name, files):
    text = re.sub(r"\x1b\[[0-9;]*m", "", run(f"{name} -h").out)
    assert re.search(r"Usage: .*\[OPTIONS\] (\S+)", text)[1] == files
