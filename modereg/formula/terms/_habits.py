"""Recognise the spellings of R and Stata, and give Python's."""

import re

import numpy as np

from ...data._table import Table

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
    "In Python ^ is not a power. Write a square as I(x**2), and all interactions of two terms as "
    "(a + b + c)**2."
)
_PATTERNS = {
    r"#": "In Python # starts a comment. Write Stata's a#b as a:b, and a##b as a*b.",
    r"\bas\s*\.\s*factor\b": "Write a category as C(g).",
    r"\bas\s*\.\s*(numeric|integer)\b": "Write a conversion as x.astype(float).",
    r"(?<![\w.])ib?\d*\s*\.\s*[^\W\d]": (
        'Write the category i.g as C(g), and one with a base level as C(g, Treatment("base")).'
    ),
    r"(?<![\w.])c\s*\.\s*[^\W\d]": "Write c.x as x: a numeric column is continuous by default.",
    r"(?<![\w.])[LFD]\d*\s*\.\s*[^\W\d]": "Write a lag as x.shift(1), and a change as x.diff().",
    r"\^": POWER_ADVICE,
    r"\$": "Write df$x as x: names are looked up in the data.",
    r"%\s*in\s*%": "Write a %in% b as a.isin(b), or as b/a for nested terms.",
    r"(^|[~+])\s*\.\s*($|[-+])": 'There is no "." for all columns. Use " + ".join(names).',
}


def unquoted(text: str) -> str:
    """`text` with each quoted string blanked out, and its length unchanged."""
    return re.sub(r"'[^']*'|\"[^\"]*\"", lambda match: "_" * len(match[0]), text)


def spelling_advice(text: str) -> str | None:
    """Python's spelling of the first habit in some text that could not be read."""
    bare = unquoted(text)
    return next((advice for habit, advice in _PATTERNS.items() if re.search(habit, bare)), None)


def function_advice(name: str) -> str:
    """What to write for a function that is not defined."""
    if name in _FUNCTIONS:
        return f"For {name}(), write {_FUNCTIONS[name]}."
    if callable(vars(np).get(name)):
        return f"Write np.{name}() for {name}()."
    return f"Define or import {name} before you build the model."


def dotted_column(code: str, table: Table) -> str | None:
    """A column such as ``ph.ecog`` that `code` names without quoting it."""
    dotted = re.findall(r"\w+(?:\.\w+)+", re.sub(r"\s*\.\s*", ".", unquoted(code)))
    return next((name for name in dotted if name in table), None)
