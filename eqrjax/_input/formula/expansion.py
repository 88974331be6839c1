"""Bounds on how far a formula expands, which are known from its operators alone."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from eqrjax._input import cells

POWERS = "**", "^"
# The most products that expanding a formula may take. So many take some seconds.
MOST_PRODUCTS = 10**6


class Size(NamedTuple):
    products: float  # that expanding takes, which is at least the number of terms
    least_terms: int  # besides the intercept
    factors: frozenset[str]
    is_sum: bool = False  # of all those factors, and of nothing else
    number: float = 1  # its value, if it is a number


def of_factors(factors: Iterable[str]) -> Size:
    distinct = frozenset(factors)
    return Size(len(distinct), len(distinct), distinct, is_sum=True)


def of_leaf(token: str, is_number: bool) -> Size:
    if is_number:
        return Size(1, 0, frozenset(), is_sum=True, number=float(token) if cells.is_plain([token]) else 1)
    return of_factors([token])


def combined(operator: Any, *operands: Size) -> Size:
    """Return the size of what an operator makes. Operands with no factor in common give distinct terms."""
    if len(operands) != 2:
        return Size(max(sum(operand.products for operand in operands), 1), 0, operands[0].factors)
    left, right = operands
    factors = left.factors | right.factors
    if operator in POWERS:
        exponent = min(right.number, math.log2(MOST_PRODUCTS) + 1)
        least = sum(math.comb(len(factors), k + 1) for k in range(int(exponent))) if left.is_sum else 0
        return Size(max(left.products**exponent, right.number), least, factors)
    products = left.products + right.products + (operator in ("*", ":")) * left.products * right.products
    a, b = left.least_terms, right.least_terms
    if operator == "-":
        least = max(a - int(right.products), 0)
    elif left.factors.isdisjoint(right.factors):
        least = {"+": a + b, "*": a + b + a * b, ":": a * b}.get(operator, 0)
    else:
        least = max(a, b) if operator in ("+", "*") else 0
    return Size(products, least, factors, is_sum=operator == "+" and left.is_sum and right.is_sum)
