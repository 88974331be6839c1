"""What a formula may say. A formula can come from a saved file, so it is never free to run Python."""

import ast
import keyword
import re
from collections.abc import Iterable

from eqrjax._errors import InputError

NUMPY_FUNCTIONS = frozenset(
    {"abs", "arcsinh", "arctan", "ceil", "clip", "cos", "exp", "expm1", "floor", "log", "log10", "log1p"}
    | {"log2", "maximum", "minimum", "power", "sign", "sin", "sqrt", "square", "tan", "tanh", "where"}
)
_TRANSFORMS = frozenset({"C", "I", "bs", "cc", "center", "cr", "poly", "scale", "standardize"})
_CONTRASTS = frozenset({"Diff", "Helmert", "Poly", "Sum", "Treatment"})
_FUNCTIONS = (
    NUMPY_FUNCTIONS
    | _TRANSFORMS
    | _CONTRASTS
    | {f"np.{name}" for name in NUMPY_FUNCTIONS}
    | {f"contr.{name.lower()}" for name in _CONTRASTS}
)
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr)
_FROM_R = {"factor": "C(...)", "ns": "cr(..., constraints='center')", "TRUE": "True", "FALSE": "False"}
_QUOTED = re.compile(r"""(`[^`]*`|"[^"]*"|'[^']*')""")


def quote_names(formula: str, columns: Iterable[str]) -> str:
    """Put backticks round column names that hold dots or spaces, so that users need not."""
    awkward = [
        name
        for name in columns
        if (keyword.iskeyword(name) or not name.isidentifier()) and re.fullmatch(r"[^\W\d][\w. ]*", name)
    ]
    if not awkward:
        return formula
    names = "|".join(re.escape(name) for name in sorted(awkward, key=len, reverse=True))
    pattern = re.compile(rf"(?<![\w.])({names})(?![\w.(])")
    parts = _QUOTED.split(formula)
    return "".join(part if i % 2 else pattern.sub(r"`\1`", part) for i, part in enumerate(parts))


def _refusal(expression: str, what: str) -> InputError:
    functions = ", ".join(sorted(_TRANSFORMS | NUMPY_FUNCTIONS))
    return InputError(
        f"The formula term {expression!r} uses {what}. "
        f"A formula may hold arithmetic, comparisons and {functions}; "
        "compute anything else as a column first."
    )


def _could_end_a_string(value: object) -> bool:
    """formulaic pastes a transform's text into Python source, where a quote could end the string."""
    return isinstance(value, str | bytes) and bool(re.search(r"['\"\\]", repr(value)[1:-1]))


def _names_read(node: ast.expr, expression: str, is_argument: bool = False) -> list[str]:
    """Return the names that one node of ``expression`` reads, or raise if it is not allowed."""
    match node:
        case ast.Name(id=name) if name not in ("TRUE", "FALSE"):
            return [] if is_argument and name in _CONTRASTS else [name]
        case ast.Constant(value=value) if not _could_end_a_string(value):
            return []
        case ast.Attribute() if ast.unparse(node) in {"np.pi", "np.e"} | _FUNCTIONS:
            return []
        case ast.List(elts=items) | ast.Tuple(elts=items) if is_argument:
            return [name for item in items for name in _names_read(item, expression)]
        case (
            ast.UnaryOp(op=ast.USub(), operand=ast.Compare())
            | ast.BinOp(left=ast.Compare(), op=ast.Add() | ast.Sub(), right=ast.Compare())
        ):
            raise InputError(
                f"The formula term {expression!r} adds or negates comparisons, which Python reads as logic. "
                "Write 1*(a > b) for each."
            )
        case ast.Name(id=name) | ast.Call(func=ast.Name(id=name)) if name in _FROM_R:
            raise InputError(
                f"The formula term {expression!r} is written as in R. Write {_FROM_R[name]} instead."
            )
        case ast.UnaryOp(operand=operand):
            return _names_read(operand, expression)
        case ast.BinOp(op=ast.BitXor()):
            raise InputError(
                f"The formula term {expression!r} uses ^ inside a function. Write ** for a power."
            )
        case ast.BinOp(left=left, op=operator, right=right) if isinstance(operator, _ARITHMETIC):
            found = _names_read(left, expression) + _names_read(right, expression)
            # Python's integers and strings grow without bound, where a column of floats cannot.
            has_text = any(isinstance(getattr(side, "value", 0), str | bytes) for side in (left, right))
            if has_text or (not found and isinstance(operator, ast.Pow)):
                raise _refusal(expression, "a power of constants, or arithmetic on text")
            return found
        case ast.Compare(left=left, comparators=rest):
            return [name for item in (left, *rest) for name in _names_read(item, expression)]
        case ast.Call(func=function, args=arguments, keywords=keywords):
            has_private_keyword = any(k.arg is None or k.arg.startswith("_") for k in keywords)
            if ast.unparse(function) not in _FUNCTIONS or has_private_keyword:
                raise _refusal(expression, f"{ast.unparse(function)}()")
            given = [*arguments, *(k.value for k in keywords)]
            return [name for item in given for name in _names_read(item, expression, is_argument=True)]
    raise _refusal(expression, repr(ast.unparse(node)))


def _nests_quotes(quoted: str) -> bool:
    return "`" in quoted[1:-1] or (quoted.startswith("`") and ("'" in quoted or '"' in quoted))


def columns_used(expression: str) -> list[str]:
    """Return the columns that an expression reads. Raise unless it is arithmetic and known functions."""
    # Quotes and backslashes could make this parser and formulaic's read a backticked name differently.
    if "\\" in expression or any(map(_nests_quotes, _QUOTED.findall(expression))):
        raise _refusal(expression, "a backslash, or quotes within quotes")
    aliases: dict[str, str] = {}

    def stand_in(match: re.Match) -> str:
        quoted = match.group()
        if not quoted.startswith("`"):
            return quoted
        return aliases.setdefault(quoted[1:-1], f"_quoted_{len(aliases)}")

    try:
        tree = ast.parse(_QUOTED.sub(stand_in, expression).strip(), mode="eval")
    except (SyntaxError, ValueError, RecursionError) as error:
        raise InputError(
            f"The formula term {expression!r} cannot be read. Check its brackets and commas."
        ) from error
    originals = {alias: name for name, alias in aliases.items()}
    return list(dict.fromkeys(originals.get(name, name) for name in _names_read(tree.body, expression)))
