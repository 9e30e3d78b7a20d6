"""Read a factor's code, without running it."""

import ast
import itertools
from collections.abc import Callable, Container, Iterator, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import patsy.builtins

from ..._errors import DataError
from ._habits import spelling_advice
from ._transforms import transform_class

BUILTINS: dict[str, Any] = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
BUILTINS["np"] = np

# These have variables of their own, so what is inside them cannot be evaluated apart.
CLOSED = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)

_HANDLE_MISSING = {"fillna", "ffill", "bfill", "interpolate", "combine_first", "nan_to_num"}
_HANDLE_MISSING |= {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}


def called_name(node: ast.AST) -> str | None:
    """The last name of the function or method that `node` calls, if it is a call."""
    if not isinstance(node, ast.Call):
        return None
    return getattr(node.func, "attr", None) or getattr(node.func, "id", None)


def function_of(call: ast.Call, names: Mapping[str, Any]) -> Any:
    """The function that is called as ``f`` or as ``module.f``, or None."""
    function = call.func
    if isinstance(function, ast.Name):
        return names.get(function.id)
    if isinstance(function, ast.Attribute) and isinstance(function.value, ast.Name):
        module = names.get(function.value.id)
        return getattr(module, function.attr, None) if isinstance(module, ModuleType) else None
    return None


def stateful_class(node: ast.AST, names: Mapping[str, Any]) -> type | None:
    """The class of a stateful call. As in patsy, the function must be called by a bare name."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return transform_class(names.get(node.func.id))
    return None


def is_elementwise(call: ast.Call, names: Mapping[str, Any]) -> bool:
    """Whether a call is known to treat each row on its own, once any state is learned."""
    function = function_of(call, names)
    if isinstance(function, np.ufunc):
        return function.signature is None
    known = (BUILTINS["I"], BUILTINS["C"], BUILTINS["Q"], np.where, np.clip, np.round)
    return any(function is other for other in known) or stateful_class(call, names) is not None


class Syntax:
    """The tree of a factor's code. A part of it is identified by its text."""

    def __init__(self, code: str) -> None:
        self.source = code.strip()
        try:
            self.tree = ast.parse(self.source, mode="eval")
        except SyntaxError as error:
            advice = spelling_advice(code) or (
                "Write a column whose name has spaces or symbols, or is a Python keyword, as "
                'Q("name").'
            )
            raise DataError(f"Cannot read {code!r} in the formula. {advice}") from error
        self.root = self.tree.body
        nodes = list(ast.walk(self.root))
        self.functions = [node.func for node in nodes if isinstance(node, ast.Call)]
        # The variables of lambdas and comprehensions.
        self.local = {node.arg for node in nodes if isinstance(node, ast.arg)}
        self.local |= {
            node.id for node in nodes if isinstance(node, ast.Name) and type(node.ctx) is ast.Store
        }

    def text(self, node: ast.AST) -> str:
        """The source of a node. Python normalises a name, so that is given as Python sees it."""
        if isinstance(node, ast.Name):
            return node.id
        return ast.get_source_segment(self.source, node) or ""

    def walk(self, known: Container[str] = (), node: ast.AST | None = None) -> Iterator[ast.AST]:
        """The nodes from the top down, but for the parts whose text is `known`."""
        node = self.root if node is None else node
        if isinstance(node, ast.expr) and self.text(node) in known:
            return
        yield node
        for child in ast.iter_child_nodes(node):
            yield from self.walk(known, child)

    def column(self, node: ast.AST, columns: Container[str], names: Mapping[str, Any]) -> Any:
        """The one of `columns` that `node` stands for, or None."""
        if isinstance(node, ast.expr) and node not in self.functions:
            for label in (self.text(node), self.quoted(node, names)):
                if label is not None and label in columns:
                    return label
        return None

    def quoted(self, node: ast.AST, names: Mapping[str, Any]) -> Any:
        """The name in ``Q(name)``, or None for any other node."""
        if not (isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and node.args):
            return None
        try:
            return eval(ast.unparse(node.args[0]), dict(names))
        except Exception as error:
            raise DataError(f"Cannot read the name in {self.text(node)!r}: {error}") from error

    def columns_outside(
        self,
        columns: Container[str],
        names: Mapping[str, Any],
        excluded: Callable[[ast.AST], bool],
        node: ast.AST | None = None,
    ) -> list[str]:
        """Those of `columns` that are used anywhere but inside an `excluded` node."""
        node = self.root if node is None else node
        if excluded(node):
            return []
        if (label := self.column(node, columns, names)) is not None:
            return [label]
        children = ast.iter_child_nodes(node)
        found = (self.columns_outside(columns, names, excluded, child) for child in children)
        return list(dict.fromkeys(itertools.chain(*found)))


def handles_missing(node: ast.AST) -> bool:
    """Whether `node` fills in missing values or tests for them."""
    return called_name(node) in _HANDLE_MISSING
