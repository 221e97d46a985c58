"""Old module names can still be found, and new pickles name no file of a public class."""

import importlib
import importlib.util
import pickle
import subprocess
import sys

import pytest

import torch_boost as tb
from torch_boost import baselines, constraints
from torch_boost._legacy.modules import _MOVED_MODULES


@pytest.mark.parametrize("name", [f"torch_boost.{name}" for name in _MOVED_MODULES])
def test_an_old_module_has_a_spec_before_and_after_its_import(name, monkeypatch):
    monkeypatch.delitem(sys.modules, name, raising=False)
    assert importlib.util.find_spec(name).name == name
    module = importlib.import_module(name)
    assert importlib.util.find_spec(name) is module.__spec__


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("gate", "Gate"),
        ("layer_gates", "LayerGates"),
        ("estimator", "SubsetSelector"),
        ("data", "WeightedSubset"),
        ("diagnostics", "check_objective"),
    ],
)
def test_an_old_module_has_the_same_public_object(module, name):
    assert getattr(importlib.import_module(f"torch_boost.{module}"), name) is getattr(tb, name)


def test_no_other_name_is_found():
    assert importlib.util.find_spec("torch_boost.nowhere") is None
    assert importlib.util.find_spec("layer_gates") is None


def test_a_new_process_finds_the_selector_only_when_it_needs_it():
    code = """
import importlib.util, pickle, sys, torch_boost
assert importlib.util.find_spec("torch_boost.estimator") and "sklearn" not in sys.modules
assert pickle.load(sys.stdin.buffer).budget == 3
"""
    subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(tb.SubsetSelector(3)), check=True
    )


@pytest.mark.parametrize("package", [tb, constraints, baselines], ids=lambda p: p.__name__)
def test_a_public_class_is_pickled_by_its_public_name(package):
    for name in package.__all__:
        public = getattr(package, name)
        if isinstance(public, type):
            home = tb if name in tb.__all__ else package
            assert pickle.dumps(public, 0).startswith(f"c{home.__name__}\n{name}\n".encode())
