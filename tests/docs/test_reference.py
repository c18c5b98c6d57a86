"""The reference has every public name, and `help()` describes every argument."""

import dataclasses
import doctest
import inspect
import re
import typing
from functools import cached_property
from pathlib import Path

import pandas as pd
import pytest
from pandapower.control.basic_controller import Controller

import pp_bess_mpc as bess

REFERENCE = Path(__file__).parents[2] / "docs/reference"
PUBLIC = {name: getattr(bess, name) for name in bess.__all__ if name != "cases"}
PUBLIC |= {f"cases.{name}": getattr(bess.cases, name) for name in bess.cases.__all__}
HOOKS = {*dir(Controller), "later", "needs"}
"""pandapower calls a controller's, and the controller calls a forecast's."""


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("pp_bess_mpc")


def functions_of(name, thing):
    """A function itself, or a class's methods and properties, by name."""
    if not inspect.isclass(thing):
        return {name: thing}
    found = {}
    for key, member in inspect.getmembers(thing):
        member = member.func if isinstance(member, cached_property) else getattr(member, "fget", member)
        if not key.startswith("_") and key not in HOOKS and inspect.isroutine(member) and is_ours(member):
            found[f"{name}.{key}"] = member
    return found


def returned_classes():
    functions = [function for item in PUBLIC.items() for function in functions_of(*item).values()]
    hints = [function.__annotations__.get("return") for function in functions]
    classes = [one for hint in hints for one in typing.get_args(hint) or [hint] if inspect.isclass(one)]
    return {one.__name__: one for one in classes if is_ours(one)}


RETURNED = {name: one for name, one in returned_classes().items() if name != "Result"} | {"Plan": bess.Plan}
"""Users get these and never make one. Result's tables have a page of their own."""
CALLED = {name: thing for name, thing in PUBLIC.items() if name not in (*RETURNED, "Result")}
CALLED |= {name: one for item in (PUBLIC | RETURNED).items() for name, one in functions_of(*item).items()}


def described(thing, section):
    """The names that a section of the docstring describes."""
    found = re.search(rf"^{section}:\n((?: .*\n|\n)*)", inspect.getdoc(thing) + "\n", re.MULTILINE)
    entries = re.findall(r"^    ([\w*, ]+): \S", found[1] if found else "", re.MULTILINE)
    return sorted(name.lstrip("*") for entry in entries for name in entry.split(", "))


def test_the_reference_has_every_public_name_and_all_that_is_returned():
    pages = "".join(page.read_text(encoding="utf-8") for page in (REFERENCE / "python").glob("*.md"))
    entries = re.findall(r"^\.\. auto\w+:: (?:pp_bess_mpc::|pp_bess_mpc[\w.]*\.)?([\w.]+)", pages, re.MULTILINE)
    assert sorted(entries) == sorted(PUBLIC | RETURNED)
    overview = (REFERENCE / "python.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^   ([\w.]+)$", overview, re.MULTILINE)) == sorted(PUBLIC)


@pytest.mark.parametrize("name", CALLED)
def test_each_argument_is_described_once(name):
    thing = CALLED[name]
    has_arguments = not inspect.isclass(thing) or is_ours(thing.__init__)
    arguments = set(inspect.signature(thing).parameters) - {"self"} if has_arguments else []
    assert inspect.getdoc(thing)
    assert described(thing, "Args") == sorted(arguments)


@pytest.mark.parametrize("name", RETURNED)
def test_each_field_of_what_is_returned_is_described_once(name):
    fields = [field.name for field in dataclasses.fields(RETURNED[name]) if not field.name.startswith("_")]
    assert described(RETURNED[name], "Attributes") == sorted(fields)


@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if ">>>" in thing.__doc__])
def test_an_example_prints_what_it_says(name):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {"bess": bess, "pd": pd}, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0
