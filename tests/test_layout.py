"""The rules of docs/architecture.md on who may import and use what."""

import ast
import graphlib
from pathlib import Path

import modereg as mr

PACKAGE = Path(__file__).parents[1] / "modereg"
TREES = {file: ast.parse(file.read_text(encoding="utf-8")) for file in PACKAGE.rglob("*.py")}

# A folder imports only from itself and from rows below its own.
ROWS = [
    ["__init__"],
    ["sklearn", "compat"],
    ["comparison"],
    ["typical", "bayes", "instrumental", "population", "modal_quantile"],
    ["parametric", "kernel", "quantile", "binary", "local"],
    ["process", "selection"],
    ["base"],
    ["effects"],
    ["inference"],
    ["dask"],
    ["formula"],
    ["optimize"],
    ["data", "datasets", "plots"],
    ["storage"],
    ["numerics"],
    ["_options"],
    ["_limits"],
    ["_errors"],
    ["_docs", "_saving", "_typing"],
]
DEPTH = {part: depth for depth, row in enumerate(ROWS) for part in row}
SOLVERS = [
    "numerics/*.py",
    "optimize/*.py",
    "parametric/families/*.py",
    "parametric/likelihood/*.py",
    "kernel/_criterion.py",
    "quantile/solver/*.py",
    "instrumental/_inverse.py",
]


def part_of(file):
    return file.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imports(file):
    """Each import of our own anywhere in a file, with the file that it names."""
    for node in ast.walk(TREES[file]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = file.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for name in node.names:
                options = [base / f"{name.name}.py", base / name.name / "__init__.py"]
                options += [base.with_suffix(".py"), base / "__init__.py"]
                yield node, next(option for option in options if option in TREES)


def outside_packages(file):
    nodes = list(ast.walk(TREES[file]))
    modules = [name.name for n in nodes if isinstance(n, ast.Import) for name in n.names]
    modules += [n.module for n in nodes if isinstance(n, ast.ImportFrom) and not n.level]
    return {module.partition(".")[0] for module in modules}


def test_imports_point_down():
    assert {part_of(file) for file in TREES} == DEPTH.keys()
    for file in TREES:
        assert "modereg" not in outside_packages(file), file
        for _, target in imports(file):
            source, used = part_of(file), part_of(target)
            assert source == used or DEPTH[source] < DEPTH[used], (file, target)


def test_no_files_import_each_other_even_for_types():
    graph = {file: {target for _, target in imports(file)} for file in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_plots_are_imported_only_inside_functions():
    for file, tree in TREES.items():
        eager = {part_of(target) for node, target in imports(file) if node in tree.body}
        assert "plots" not in eager - {part_of(file)}, file


def test_solvers_know_nothing_of_frames_or_formulas():
    for pattern in SOLVERS:
        files = list(PACKAGE.glob(pattern))
        assert files, pattern
        for file in files:
            assert not outside_packages(file) & {"pandas", "patsy"}, file
            assert not {part_of(target) for _, target in imports(file)} & {"formula", "base"}, file


def test_only_the_base_model_touches_a_models_private_attributes():
    for file, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and node.attr.startswith("_"):
                of_model = ast.unparse(node.value).endswith("model")
                assert not of_model or file == PACKAGE / "base" / "_model.py", (file, node.lineno)


def test_no_result_has_more_than_eight_classes():
    results = [kind for kind in vars(mr).values() if isinstance(kind, type)]
    assert max(len(kind.__mro__) for kind in results if issubclass(kind, mr.Results)) <= 8
