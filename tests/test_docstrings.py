"""Every public name has a docstring that names its arguments and its result, and the examples run."""

import doctest
import inspect
import re

import pytest
from test_public_names import MODULES, OWNERS, arguments, members

import stochepi as se

FUNCTIONS = {
    f"{owner.__name__}.{name}": member
    for owner in OWNERS
    for name, member in sorted(members(owner).items())
    if inspect.isfunction(member)
}
WITH_EXAMPLES = {name: f for name, f in FUNCTIONS.items() if ">>>" in (f.__doc__ or "")}


@pytest.mark.parametrize("owner", OWNERS, ids=lambda owner: owner.__name__)
def test_every_public_name_is_described(owner):
    for name, member in members(owner).items():
        if callable(member) or hasattr(member, "__get__"):
            assert inspect.getdoc(member), name
        elif owner not in MODULES:
            assert re.search(rf"\b{name}\b", inspect.getdoc(owner).partition("Attributes:")[2]), name


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_docstring_gives_the_arguments_and_the_result(name):
    function = FUNCTIONS[name]
    text = inspect.getdoc(function)
    listed = set(re.findall(r"\w+", text.partition("Args:")[2].partition("Returns:")[0]))
    assert {argument.name for argument in arguments(function)} <= listed
    assert "Returns:" in text or inspect.signature(function).return_annotation in (None, "None")


def test_every_function_of_the_package_and_of_theory_has_an_example():
    modules = {module.__name__ for module in MODULES}
    assert [
        name for name in FUNCTIONS if name.rpartition(".")[0] in modules and name not in WITH_EXAMPLES
    ] == []


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_an_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(WITH_EXAMPLES[name].__doc__, {"se": se}, name, None, 0)
    assert not doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed
