"""From the text of a formula to its terms, by patsy's parser."""

import itertools
import math
from typing import Any

import patsy
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from .._errors import DataError, DataWarning, warn
from .._limits import TERMS
from .terms._syntax import spelling_advice, unquoted


def _sum_of(operands: list[ParseNode]) -> ParseNode:
    """A balanced tree that adds the operands."""
    if len(operands) == 1:
        return operands[0]
    half = len(operands) // 2
    parts = [_sum_of(operands[:half]), _sum_of(operands[half:])]
    return ParseNode("+", None, parts, patsy.Origin.combine(parts))


def _balanced(node: ParseNode) -> ParseNode:
    """Regroup the long sums of a formula, since patsy recurses once for each term."""
    steps = []
    while node.type in ("+", "-") and len(node.args) == 2:
        steps.append((node, _balanced(node.args[1])))
        node = node.args[0]
    tree = ParseNode(node.type, node.token, list(map(_balanced, node.args)), node.origin)

    def run(step: tuple[ParseNode, ParseNode]) -> Any:
        """Grouping key. A 0 or 1 affects all earlier terms, so it is never grouped with others."""
        return step if step[1].type in ("ZERO", "ONE") else step[0].type

    for _, group in itertools.groupby(reversed(steps), run):
        signs, operands = zip(*group)
        last = signs[-1]
        tree = ParseNode(last.type, last.token, [tree, _sum_of(list(operands))], last.origin)
    return tree


def _most_terms(node: ParseNode) -> int:
    """An upper bound on the number of terms that a part of a formula expands to."""
    counts = [_most_terms(part) for part in node.args]
    if len(counts) < 2:
        return sum(counts) + (node.type == "PYTHON_EXPR")
    left, right = counts
    if node.type == "**":
        power = node.args[1].token.extra if node.args[1].type == "NUMBER" else "1"
        orders = range(1, min(int(power) if power.isdigit() else 1, left, 20) + 1)
        return sum(math.comb(left, order) for order in orders)
    sizes = {"*": left + right + left * right, ":": left * right, "~": max(left, right)}
    return sizes.get(node.type, left + right)


def parse(formula: Any) -> tuple[list[str], list[tuple[str, ...]]]:
    """Parse a formula into the code of its left-hand factors and of its right-hand terms."""
    if not isinstance(formula, str):
        raise DataError(f"A formula must be a string such as 'y ~ x'; got {type(formula)}.")
    for mark in ("#", "||"):
        if mark in unquoted(formula):
            raise DataError(f"Cannot read the formula {formula!r}. {spelling_advice(mark)}")
    try:
        tree = _balanced(parse_formula(formula))
        TERMS.check(_most_terms(tree), "The number of terms in the formula is")
        description = patsy.ModelDesc.from_formula(tree)
    except patsy.PatsyError as error:
        advice = spelling_advice(formula) or ""
        raise DataError(f"Cannot read the formula: {error}\n{advice}".rstrip()) from None
    except RecursionError:
        raise DataError(
            "The formula nests hundreds of operators, too many to parse. Write it as a simple sum "
            "of its terms."
        ) from None
    left = [factor.code for term in description.lhs_termlist for factor in term.factors]
    return left, [tuple(f.code for f in term.factors) for term in description.rhs_termlist]


def warn_of_idle_powers(formula: str) -> None:
    """Warn of ``x**2`` outside ``I()``, which in a formula is x interacted with itself: x."""
    nodes = [parse_formula(formula)] if "**" in formula else []
    for node in nodes:
        nodes += node.args
        if node.type == "**" and node.args[0].type == "PYTHON_EXPR":
            variable, power = (part.token.extra for part in node.args)
            warn(
                f"In a formula, {variable}**{power} is just {variable}. For a power, write "
                f"I({variable}**{power}).",
                DataWarning,
            )
