"""The syntax of a factor's code, and advice for formulas written in R or Stata syntax."""

import ast
import itertools
import re
from collections.abc import Callable, Container, Iterator, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import patsy.builtins

from ..._errors import DataError
from ...data._table import Table
from ..smooths._call import s
from ._transforms import transform_class

_FUNCTIONS = {
    "ln": "np.log(x)",
    "factor": "C(g)",
    "ordered": "C(g, Poly)",
    "relevel": 'C(g, Treatment("base"))',
    "ifelse": "np.where(test, yes, no)",
    "pmin": "np.minimum(x, z)",
    "pmax": "np.maximum(x, z)",
    "sd": "x.std()",
    "poly": "x + I(x**2)",
    "ns": "cr(x, df=4, constraints='center')",
    "cut": "pd.cut(x, edges)",
    "lag": "x.shift(1)",
    "offset": "the model's offset= option",
    "Surv": "the time as the response, and the model's censored= option",
}
POWER_ADVICE = (
    "In Python ^ is not a power. Write a square as I(x**2), and the main effects with all "
    "pairwise interactions as (a + b + c)**2."
)
_PATTERNS = {
    r"#": "In Python # starts a comment. Write Stata's a#b as a:b, and a##b as a*b.",
    r"\[[^\]]*~[^\]]*\]": (
        "Only ivzqr takes instruments. It is instrumental variable quantile regression, as in "
        "ivzqr('y ~ w + [x ~ z]', data), where z is the instrument for x."
    ),
    r"\bas\s*\.\s*factor\b": "Write a categorical variable as C(g).",
    r"\bas\s*\.\s*(numeric|integer)\b": "Write a conversion as x.astype(float).",
    r"(?<![\w.])ib?\d*\s*\.\s*[^\W\d]": (
        'Write the factor variable i.g as C(g), or with a base level as C(g, Treatment("base")).'
    ),
    r"(?<![\w.])c\s*\.\s*[^\W\d]": "Write c.x as x: a numeric column is continuous by default.",
    r"(?<![\w.])[LFD]\d*\s*\.\s*[^\W\d]": "Write a lag as x.shift(1), and a change as x.diff().",
    r"\^": POWER_ADVICE,
    r"\|\s*\|": "Write a random intercept as (1 | g). Random slopes are not available.",
    r"\$": "Write df$x as x: names are looked up in the data.",
    r"%\s*in\s*%": "Write a %in% b as a.isin(b), or as b/a for nested terms.",
    r"(^|[~+])\s*\.\s*($|[-+])": 'There is no "." for all columns. Use " + ".join(names).',
}


def unquoted(text: str) -> str:
    """`text` with each quoted string blanked out, and its length unchanged."""
    return re.sub(r"'[^']*'|\"[^\"]*\"", lambda match: "_" * len(match[0]), text)


def spelling_advice(text: str) -> str | None:
    """Advice on the first R or Stata idiom found in `text`, which could not be parsed."""
    bare = unquoted(text)
    return next((advice for idiom, advice in _PATTERNS.items() if re.search(idiom, bare)), None)


def function_advice(name: str) -> str:
    """Advice on what to write in place of an undefined function."""
    if name in _FUNCTIONS:
        return f"For {name}(), write {_FUNCTIONS[name]}."
    if callable(vars(np).get(name)):
        return f"Write np.{name}() for {name}()."
    return f"Define or import {name} before you build the model."


def dotted_column(code: str, table: Table) -> str | None:
    """A column such as ``ph.ecog`` that `code` names without quoting it."""
    dotted = re.findall(r"\w+(?:\.\w+)+", re.sub(r"\s*\.\s*", ".", unquoted(code)))
    return next((name for name in dotted if name in table), None)


BUILTINS: dict[str, Any] = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
BUILTINS |= {"np": np, "s": s}

# These nodes have local variables, so their subexpressions cannot be evaluated separately.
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
    """Whether a call is known to act row by row, once any state has been computed."""
    function = function_of(call, names)
    if isinstance(function, np.ufunc):
        return function.signature is None
    known = (BUILTINS["I"], BUILTINS["C"], BUILTINS["Q"], np.where, np.clip, np.round)
    return any(function is other for other in known) or stateful_class(call, names) is not None


class Syntax:
    """The syntax tree of a factor's code. Subexpressions are identified by their source text."""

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
        self._texts: dict[ast.AST, str] = {}
        nodes = list(ast.walk(self.root))
        self.functions = [node.func for node in nodes if isinstance(node, ast.Call)]
        # The variables of lambdas and comprehensions.
        self.local = {node.arg for node in nodes if isinstance(node, ast.arg)}
        self.local |= {
            node.id for node in nodes if isinstance(node, ast.Name) and type(node.ctx) is ast.Store
        }

    def text(self, node: ast.AST) -> str:
        """The source text of a node. Identifiers are given in Python's normalised form."""
        if isinstance(node, ast.Name):
            return node.id
        if node not in self._texts:
            self._texts[node] = ast.get_source_segment(self.source, node) or ""
        return self._texts[node]

    def walk(self, known: Container[str] = (), node: ast.AST | None = None) -> Iterator[ast.AST]:
        """Yield the nodes from the top down, skipping subexpressions whose text is in `known`."""
        node = self.root if node is None else node
        if isinstance(node, ast.expr) and self.text(node) in known:
            return
        yield node
        for child in ast.iter_child_nodes(node):
            yield from self.walk(known, child)

    def column(self, node: ast.AST, columns: Container[str], names: Mapping[str, Any]) -> Any:
        """The name in `columns` that `node` refers to, or None."""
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
        """The names in `columns` that are used outside the `excluded` nodes."""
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


def refuse_caret(syntax: Syntax) -> None:
    """Raise DataError for ``x^2``, which Python evaluates on integers as an exclusive or."""
    for node in syntax.walk():
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            sides = (list(ast.walk(side)) for side in (node.left, node.right))
            if not all(any(isinstance(part, ast.Name) for part in side) for side in sides):
                raise DataError(f"Cannot use {syntax.source!r} in the formula. {POWER_ADVICE}")
