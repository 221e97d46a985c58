"""The rules of docs/architecture.md that ruff cannot check."""

import ast
import graphlib
import re
from collections import Counter
from pathlib import Path

import torch

import torch_boost as tb

PACKAGE = Path(tb.__file__).parent
SOURCES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}
LAYERS = [
    {"_support"},
    {"_legacy"},
    {"surrogate", "distances"},
    {"constraints"},
    {"optim", "objectives"},
    {"continuous"},
    {"discrete"},
    {"pruning"},
    {"gates", "rows", "reranking", "baselines", "lightning"},
    {"__init__"},
]


def imports(path):
    """The package's own files that a file imports, also inside functions or only for types."""
    for node in ast.walk(SOURCES[path]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for name in node.names:
                options = [base / f"{name.name}.py", base / name.name / "__init__.py"]
                options += [base.with_suffix(".py"), base / "__init__.py"]
                yield next(option for option in options if option.exists())


def part_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def places(is_unwanted):
    return [
        f"{path.relative_to(PACKAGE)}:{node.lineno}"
        for path, tree in SOURCES.items()
        for node in ast.walk(tree)
        if is_unwanted(node)
    ]


def test_the_root_holds_only_the_layers():
    assert {part_of(path) for path in SOURCES} == set().union(*LAYERS)


def test_imports_run_one_way():
    graph = {path: set(imports(path)) for path in SOURCES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)
    heights = {part: height for height, parts in enumerate(LAYERS) for part in parts}
    pairs = {(part_of(path), part_of(used)) for path in graph for used in graph[path]}
    assert [(a, b) for a, b in pairs if a != b and heights[a] <= heights[b]] == []


def test_one_file_of_the_gates_knows_the_optimizers():
    knowing = {
        path.name
        for path in SOURCES
        if part_of(path) == "gates" and "optim" in map(part_of, imports(path))
    }
    assert knowing == {"owner.py"}


def test_torchs_private_names_are_in_one_file():
    """ruff sees those that are read from another object. Here are the other ways to use one."""
    bases = torch.nn.Module(), torch.optim.SGD([torch.zeros(1)])
    private = {name for base in bases for name in dir(base) if re.match("_[a-z]", name)}
    private |= {"_step_supports_amp_scaling", "_opt_called", "_orig_mod"}

    def is_private(node):
        if isinstance(node, ast.Import | ast.ImportFrom):
            return re.search(r"^(from|import) torch\b.*[ .]_[a-zA-Z]", ast.unparse(node))
        names = (getattr(node, field, None) for field in ("attr", "name", "id", "value"))
        return any(isinstance(name, str) and name in private for name in names)

    assert {place.split(":")[0] for place in places(is_private)} == {"_support/torch_private.py"}


def test_no_two_classes_that_other_files_can_use_share_a_name():
    classes = [n for tree in SOURCES.values() for n in tree.body if isinstance(n, ast.ClassDef)]
    counts = Counter(node.name for node in classes if not node.name.startswith("_"))
    assert [name for name, count in counts.items() if count > 1] == []


def test_no_assignment_is_inside_an_expression():
    assert places(lambda node: isinstance(node, ast.NamedExpr)) == []


def test_no_loop_stands_for_an_if():
    def stands_for_an_if(node):
        if not isinstance(node, ast.For):
            return False
        ends_at_once = isinstance(node.body[-1], ast.Raise | ast.Return)
        is_cut_to_one = "[:1]" in ast.unparse(node.iter)
        return ends_at_once or is_cut_to_one or isinstance(node.iter, ast.IfExp)

    assert places(stands_for_an_if) == []
