"""docs/api.md lists exactly the public names: none is added by accident, and no released one disappears."""

import argparse
import ast
import dataclasses
import importlib
import inspect
import json
import re
from pathlib import Path

import pytest

import stochepi as se
from stochepi.cli.entry import command_names, main
from stochepi.studies.comparison.compare import Comparison
from stochepi.studies.control.optimal_control import Control
from stochepi.studies.extinction.fade_out import ExtinctionTime
from stochepi.studies.scenarios import Scenarios
from stochepi.studies.sensitivity.analysis import Sensitivity
from stochepi.studies.sweeps import Sweep
from stochepi.views.explorer.server import Explorer

TESTS = Path(__file__).resolve().parent
PAGE = TESTS.parent / "docs" / "api.md"
released = pytest.mark.parametrize(
    "page", sorted(TESTS.glob("released/*/api.md")), ids=lambda page: page.parent.name
)
MODULES = [se, se.theory]
EXPORTED = [se.Model, se.Runs, se.Summary, se.Estimate, se.Fit]
OWNERS = [*MODULES, *EXPORTED, Comparison, Scenarios, Sweep, Sensitivity, Control, ExtinctionTime, Explorer]
# What a call is about, as against an option, may have a default and still be given by position.
SUBJECTS = {"at", "kind", "observe", "over", "quantiles", "scenarios"}
# A command line for each row of the table of JSON keys, with the options that add keys.
JSON_LINES = {
    "run": "school -n 20",
    "compare": "school -n 20",
    "extinction": "school --threshold 20 --precision 0.1 --at 5 -n 20",
    "check": "school",
    "models": "",
    "scenarios": "school --scenario slower:beta=0.0015 -n 20",
    "sweep": "school --over beta=0.001,0.002 -n 20",
    "sensitivity": "school --over beta --analysis local --engine ode",
    "control": "school --constants alpha=0.5:1 --minimize peak -n 20",
    "fit": "school beds.csv --observe beds=poisson(I) --estimate beta --starts 1 --until 9 -n 20",
}
SETTINGS = {"model", "engine", "method", "dt", "until", "replicates", "seed"}


def each(owners):
    return pytest.mark.parametrize("owner", owners, ids=lambda owner: owner.__name__)


def sections(page):
    text = page.read_text(encoding="utf-8")
    return dict(re.findall(r"^#+ ([^\n]+)\n(.*?)(?=^#|\Z)", text, re.DOTALL | re.MULTILINE))


def cells(heading, page):
    return [line.split("|")[1:-1] for line in sections(page)[heading].splitlines() if line.startswith("| `")]


def code_in(cell):
    return re.findall(r"`([^`]+)`", cell)


def rows(heading, page=PAGE):
    """The code in each cell of a section's table."""
    return [[code_in(cell) for cell in row] for row in cells(heading, page)]


def members(owner):
    names = set(dir(owner))
    if dataclasses.is_dataclass(owner):
        names |= {field.name for field in dataclasses.fields(owner)}
    if inspect.isclass(owner):
        for node in ast.walk(ast.parse(inspect.getsource(owner))):
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "self":
                names.add(node.attr)
    return {name: getattr(owner, name, None) for name in names if name[0] != "_" or name == "__version__"}


def arguments(function):
    return [p for p in inspect.signature(function).parameters.values() if p.name != "self"]


def spelling(name, member):
    if not inspect.isfunction(member):
        return name
    bare = [inspect.Parameter(p.name, p.kind) for p in arguments(member)]
    return f"{name}{inspect.Signature(bare)}"


def flags(command):
    parser = argparse.ArgumentParser(add_help=False)
    importlib.import_module(f"stochepi.cli.commands.{command}").configure(parser)
    return set(parser._option_string_actions)


@each(OWNERS)
def test_the_page_lists_every_name_and_argument_and_no_other(owner):
    listed = {entry for row in rows(f"`{owner.__name__}`") for entry in row[0]}
    assert listed == {spelling(name, member) for name, member in members(owner).items()}


@each(OWNERS)
def test_everything_callable_has_a_docstring_and_keyword_only_options(owner):
    assert owner.__doc__
    for name, member in members(owner).items():
        if callable(member):
            assert inspect.getdoc(member), name
        if inspect.isfunction(member):
            optional = [p for p in arguments(member) if p.default is not p.empty]
            assert {p.name for p in optional if p.kind is not p.KEYWORD_ONLY} <= SUBJECTS, name


@each(MODULES)
def test_a_star_import_gives_the_public_names(owner):
    namespace = {}
    exec(f"from {owner.__name__} import *", namespace)
    assert set(namespace) - {"__builtins__"} == set(dir(owner))


def test_the_page_lists_every_command_and_flag_and_no_other():
    listed = {}
    for commands, options in rows("Commands"):
        for command in commands:
            listed.setdefault(command, set()).update(options)
    assert listed == {command: flags(command) for command in command_names()}


@released
def test_every_released_name_takes_the_arguments_that_it_took(page):
    owners = {f"`{owner.__name__}`": owner for owner in OWNERS}
    headings = [heading for heading in sections(page) if heading.startswith("`")]
    for heading in headings:
        present = members(owners[heading])
        for entry in (entry for row in rows(heading, page) for entry in row[0]):
            name, is_call, _ = entry.partition("(")
            assert name in present, (heading, name)
            assert inspect.isfunction(present[name]) == bool(is_call), (heading, name)
            if is_call:
                assert_still_callable(present[name], ast.parse(f"def {entry}: ...").body[0].args)


def assert_still_callable(function, promised):
    present = {p.name: p for p in arguments(function)}
    ordered, named = ([each.arg for each in group] for group in (promised.args, promised.kwonlyargs))
    assert [p.name for p in present.values() if p.kind is p.POSITIONAL_OR_KEYWORD][: len(ordered)] == ordered
    assert set(named) <= set(present), function
    assert not promised.kwarg or any(p.kind is p.VAR_KEYWORD for p in present.values()), function
    required = {p.name for p in present.values() if p.default is p.empty and p.kind is not p.VAR_KEYWORD}
    assert required <= {*ordered, *named}, function


@released
def test_every_released_flag_is_taken(page):
    for commands, options in rows("Commands", page):
        for command in commands:
            assert command in command_names() and set(options) <= flags(command)


@released
@pytest.mark.parametrize("command", JSON_LINES)
def test_every_released_json_key_is_printed(page, command, tmp_path, monkeypatch, capsys):
    promises = {code_in(name)[0]: keys for name, keys in cells("JSON", page)}
    assert promises.keys() <= JSON_LINES.keys()
    monkeypatch.chdir(tmp_path)
    Path("beds.csv").write_text("day,beds\n1,3\n2,8\n3,26\n4,76\n5,225\n6,298\n")
    assert main([command, *JSON_LINES[command].split(), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    keys = {key for key in code_in(promises[command]) if not key.startswith("--")}
    keys |= SETTINGS if promises[command].startswith(" settings") else set()
    assert keys <= set(printed[0] if command == "models" else printed)
    if command == "compare":
        assert printed["runs"] and all(set(each) >= SETTINGS for each in printed["runs"])
    if command == "extinction":
        assert {name for row in rows("`Estimate`", page) for name in row[0]} <= set(printed["simulated"])
