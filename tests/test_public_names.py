"""docs/api.md lists exactly the public names: none is added by accident, and none disappears."""

import argparse
import ast
import dataclasses
import importlib
import inspect
import re
from pathlib import Path

import pytest

import stochepi as se
from stochepi.cli.entry import command_names
from stochepi.studies.comparison import Comparison
from stochepi.studies.control import Control
from stochepi.studies.scenarios import Scenarios
from stochepi.studies.sensitivity import Sensitivity
from stochepi.studies.sweeps import Sweep
from stochepi.views.explorer.server import Explorer

PAGE = (Path(__file__).resolve().parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
SECTIONS = dict(re.findall(r"^#+ ([^\n]+)\n(.*?)(?=^#|\Z)", PAGE, re.DOTALL | re.MULTILINE))
MODULES = [se, se.theory]
EXPORTED = [se.Model, se.Runs, se.Summary, se.Estimate, se.Fit]
OWNERS = [*MODULES, *EXPORTED, Comparison, Scenarios, Sweep, Sensitivity, Control, Explorer]
# What a call is about, as against an option, may have a default and still be given by position.
SUBJECTS = {"at", "kind", "over", "quantiles", "scenarios"}


def each(owners):
    return pytest.mark.parametrize("owner", owners, ids=lambda owner: owner.__name__)


def rows(heading):
    """The code in each cell of a section's table."""
    lines = [line for line in SECTIONS[heading].splitlines() if line.startswith("| `")]
    return [[re.findall(r"`([^`]+)`", cell) for cell in line.split("|")[1:-1]] for line in lines]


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
