import runpy
import sys
from pathlib import Path

import pytest
from matplotlib.image import imread

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.mark.parametrize("name", sorted({path.stem for path in EXAMPLES.glob("*.py")} - {"common"}))
def test_each_example_runs_and_draws(name, tmp_path, monkeypatch, capsys):
    # In this process, since a new one would spend most of its time on imports.
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--output", str(tmp_path)])
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    printed = capsys.readouterr().out
    figures = list(tmp_path.glob("*.png"))
    assert figures and all(imread(path).std() > 0 for path in figures) and " nan" not in printed
    if name == "digits_demo":
        shares = {line.split()[0]: float(line.split()[-1]) for line in printed.splitlines()[1:5]}
        assert 0.9 < shares["AutoBoost"] <= shares["Proven"] and shares["Greedy"] < 1
