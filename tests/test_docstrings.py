"""The reference has every public name, with all its arguments and an example that runs."""

import doctest
import inspect
import re
from operator import attrgetter
from pathlib import Path

import pytest

import torch_boost as tb
import torch_boost.lightning

ROOT = Path(__file__).parent.parent
REFERENCE = "".join(
    page.read_text(encoding="utf-8") for page in sorted((ROOT / "docs/reference").glob("*.md"))
)
ENTRIES = re.findall(r"::: torch_boost\.(\S+)\n(?: +options:\n +members: \[(.*)\])?", REFERENCE)
NAMES = [name for name, _ in ENTRIES]
MEMBERS = [f"{name}.{each}" for name, members in ENTRIES for each in re.findall(r"\w+", members)]
WITHOUT_USE = ["ProjectionError"]  # it is only ever caught


def find(name):
    return attrgetter(name)(tb)


WITH_EXAMPLES = [name for name in NAMES + MEMBERS if ">>>" in (find(name).__doc__ or "")]


def test_every_public_name_is_in_the_reference():
    homes = tb, tb.constraints, tb.surrogate, tb.baselines, torch_boost.lightning
    public = {getattr(home, name) for home in homes for name in home.__all__}
    assert public - set(homes) == set(map(find, NAMES))


@pytest.mark.parametrize("name", [name for name in NAMES if name not in WITHOUT_USE])
def test_a_public_name_describes_its_arguments_and_has_an_example(name):
    public = find(name)
    described = re.findall(r"^    \**(\w+): ", inspect.getdoc(public), re.MULTILINE)
    arguments = set(inspect.signature(public).parameters) - {"args", "kwargs"}
    assert {argument for argument in arguments if argument[0] != "_"} <= set(described)
    assert ">>>" in public.__doc__


def test_every_listed_member_has_a_docstring():
    assert [name for name in MEMBERS if not inspect.getdoc(find(name))] == []


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_in_a_docstring(name):
    examples = doctest.DocTestParser().get_doctest(find(name).__doc__, {}, name, None, 0)
    assert doctest.DocTestRunner().run(examples).failed == 0


def test_no_example_is_in_a_docstring_that_is_not_run():
    sources = [path.read_text(encoding="utf-8") for path in (ROOT / "torch_boost").rglob("*.py")]
    docstrings = [find(name).__doc__ for name in WITH_EXAMPLES]
    assert "".join(sources).count(">>>") == "".join(docstrings).count(">>>")
