"""Each page's Python blocks run and print what it shows, and its links lead somewhere."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
GUIDES = [page for page in PAGES if page.parent.name == "guides"]
CODE_AND_OUTPUT = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
NUMBER = re.compile(r"\d[\d,]*\.?\d*")
ROUNDING = {"rel": 0.05, "abs": 0.001}  # by which a trained result may differ between machines
MOST_WORDS = 800


def name(page):
    return page.relative_to(ROOT).as_posix()


def words_and_numbers(output):
    numbers = [float(number.replace(",", "")) for number in NUMBER.findall(output)]
    return NUMBER.sub(" # ", output).split(), numbers


@pytest.mark.filterwarnings("ignore:f has gamma")  # the guide to budgets says that it comes
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_code_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "docs"}
    for code, shown in CODE_AND_OUTPUT.findall(page.read_text(encoding="utf-8")):
        exec(compile(code, page.name, "exec"), namespace)
        words, numbers = words_and_numbers(capsys.readouterr().out)
        shown_words, shown_numbers = words_and_numbers(shown)
        assert words == shown_words
        assert numbers == pytest.approx(shown_numbers, **ROUNDING)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists()
        # `make docs` checks the links to docstrings.
        assert not anchor or anchor.startswith("torch_boost.") or anchor in anchors(target)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("guide", GUIDES, ids=name)
def test_a_guide_is_short_with_its_code(guide):
    assert len(guide.read_text(encoding="utf-8").split()) <= MOST_WORDS


def test_importing_leaves_the_heavy_libraries_alone():
    code = "import sys, torch_boost; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], check=True, capture_output=True, text=True
    )
    assert not {"cvxpy", "sklearn", "matplotlib", "lightning"} & set(loaded.stdout.split())
