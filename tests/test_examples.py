import os
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib.image import imread

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.mark.parametrize("name", sorted({path.stem for path in EXAMPLES.glob("*.py")} - {"common"}))
def test_each_example_runs_and_draws(name, tmp_path):
    command = [sys.executable, EXAMPLES / f"{name}.py", "--quick", "--output", tmp_path]
    one_thread = {**os.environ, "OMP_NUM_THREADS": "1"}  # the other core runs tests too
    printed = subprocess.check_output(command, text=True, env=one_thread)
    figures = list(tmp_path.glob("*.png"))
    assert figures and all(imread(path).std() > 0 for path in figures) and " nan" not in printed
    if name == "digits_demo":
        shares = {line.split()[0]: float(line.split()[-1]) for line in printed.splitlines()[1:5]}
        assert 0.9 < shares["AutoBoost"] <= shares["Proven"] and shares["Greedy"] < 1
