"""Numbers and lists of numbers as people type them."""

import ast
import math
import numbers
import operator
import re
from typing import Any

from ..errors import InputError

# Word processors and PDFs replace the hyphen with these.
_MINUS_SIGNS = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014\uff0d", "-"))
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
_NOT_FINITE = re.compile(r"[+-]?\.?(nan|inf|infinity)", re.IGNORECASE)
COMMA_NUMBER = re.compile(r"[+-]?\d+(,\d+)+([eE][+-]?\d+)?")
MAX_LIST = 10_000
_CONSTANTS = {"pi": math.pi, "π": math.pi}
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
}
_LONGEST_FORMULA = 80


def plain_minus(text: str) -> str:
    return text.translate(_MINUS_SIGNS)


def parse_number(text: str) -> float | None:
    """The number that `text` spells, or None. NaN and infinity count as numbers."""
    text = plain_minus(text).strip()
    if _NUMBER.fullmatch(text):
        return float(text.lower().replace("d", "e"))
    if _NOT_FINITE.fullmatch(text):
        return float(text.replace(".", ""))
    return None


def parse_formula(text: str) -> float | None:
    """The value of arithmetic on numbers and pi, such as 1/2 or 2*pi, or None. No code is run."""

    def value(node: ast.AST) -> float:
        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                return float(number)
            case ast.Name(id=name):
                return _CONSTANTS[name.lower()]
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return -value(operand) if isinstance(sign, ast.USub) else value(operand)
            case ast.BinOp(left=left, op=kind, right=right):
                return float(_OPERATORS[type(kind)](value(left), value(right)))
        raise ValueError

    text = plain_minus(text).strip().replace("^", "**")
    # A sum alone is more often a range, a date or a damaged exponent, and 0x10 or 1_0 a mistake.
    if len(text) > _LONGEST_FORMULA or not re.search(r"[*/π]|pi", text.lower()):
        return None
    try:
        return None if re.search(r"[_#xXoObB]", text) else value(ast.parse(text, mode="eval").body)
    except (SyntaxError, ValueError, KeyError, ArithmeticError):
        return None


def refuse_comma(text: str) -> None:
    if COMMA_NUMBER.fullmatch(plain_minus(text).strip()):
        raise ValueError(
            f"'{text}' is ambiguous: a comma can mark decimals, thousands or a list. "
            "Write a decimal point, or put a list in brackets"
        )


def as_real(value: Any) -> float:
    if hasattr(value, "item") and getattr(value, "ndim", 1) == 0:
        value = value.item()
    if isinstance(value, str):
        refuse_comma(value)
        number = parse_number(value)
        number = parse_formula(value) if number is None else number
    else:
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        number = float(value) if is_number else None
    if number is None:
        raise ValueError(f"expected a number, got {value!r}")
    if not math.isfinite(number):
        raise ValueError(f"expected a finite number, got {value!r}")
    return number


def as_count(value: Any) -> int:
    number = as_real(value)
    if not number.is_integer():
        raise ValueError(f"expected a whole number, got {value!r}")
    if isinstance(value, str) and re.fullmatch(r"[1-9]\d{0,2}\.000", value.strip()):
        raise ValueError(f"'{value}' is ambiguous: the point can mark decimals or thousands")
    # A float would round long seeds.
    if isinstance(value, str) and value.strip().isdigit():
        return int(value)
    return int(value) if isinstance(value, numbers.Integral) else int(number)


def positive_count(name: str, value: Any) -> int:
    try:
        count = as_count(value)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None
    if count < 1:
        raise InputError(f"{name}: expected a positive count, got {value}")
    return count


def as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    if hasattr(value, "tolist"):
        value = value.tolist()
    return list(value) if isinstance(value, list | tuple | range) else [value]


def as_reals(value: Any) -> list[float]:
    """A list of numbers: a sequence, `[a, b]`, `a b`, `a; b`, or a range `first:last:count`."""
    if not isinstance(value, str):
        return [as_real(item) for item in as_list(value)]
    text = plain_minus(value).strip()
    if text.count(":") == 2:
        first, last, count = text.split(":")
        return _evenly_spaced(as_real(first), as_real(last), as_count(count))
    if text[:1] + text[-1:] in ("[]", "()"):
        text = text[1:-1].strip()
    elif text.count(",") == 1:
        refuse_comma(text)
    # Where something else separates the numbers, a comma between digits is no separator.
    if re.search(r"[;\s]", text):
        for piece in re.split(r",?[;\s]+", text):
            refuse_comma(piece)
    return [as_real(piece) for piece in re.split(r"[,;\s]+", text) if piece]


def _evenly_spaced(first: float, last: float, count: int) -> list[float]:
    if not 2 <= count <= MAX_LIST:
        raise ValueError(f"a range is first:last:count, with a count from 2 to {MAX_LIST}")
    scale = max(abs(first), abs(last)) or 1.0
    digits = 12 - math.floor(math.log10(scale))
    return [round(first + (last - first) * i / (count - 1), digits) + 0.0 for i in range(count)]


def positive_real(name: str, value: Any) -> float:
    try:
        number = as_real(value)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None
    if number <= 0:
        raise InputError(f"{name}: expected a positive number, got {number:g}")
    return number
