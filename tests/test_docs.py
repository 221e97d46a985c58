"""The Python blocks of each page and the docstrings' examples run, and links lead somewhere."""

import doctest
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torch_boost as tb

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = {name: getattr(home, name) for home in (tb, tb.surrogate) for name in home.__all__}
WITH_EXAMPLES = {name: public for name, public in PUBLIC.items() if ">>>" in public.__doc__}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "docs"}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, page.name, "exec"), namespace)
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_in_a_docstring(name):
    public = WITH_EXAMPLES[name]
    names = {name: public, "torch": torch, "nn": torch.nn}
    examples = doctest.DocTestParser().get_doctest(public.__doc__, names, name, None, 0)
    assert doctest.DocTestRunner().run(examples).failed == 0


def test_no_example_is_in_a_docstring_that_is_not_run():
    sources = [path.read_text(encoding="utf-8") for path in (ROOT / "torch_boost").rglob("*.py")]
    docstrings = [public.__doc__ for public in WITH_EXAMPLES.values()]
    assert "".join(sources).count(">>>") == "".join(docstrings).count(">>>")


def test_every_public_name_is_documented():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    names = [*tb.__all__, *tb.baselines.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", manual)] == []


def test_importing_leaves_the_heavy_libraries_alone():
    code = "import sys, torch_boost; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], check=True, capture_output=True, text=True
    )
    assert not {"cvxpy", "sklearn", "matplotlib", "lightning"} & set(loaded.stdout.split())
