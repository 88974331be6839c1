"""What a term may say. A formula can come from a saved file, so it is never free to run Python."""

import ast
import re
from functools import lru_cache

from eqrjax._errors import InputError
from eqrjax._input.formula.masks import Hidden, Masked

NUMPY_FUNCTIONS = frozenset(
    {"abs", "arcsinh", "arctan", "ceil", "clip", "cos", "exp", "expm1", "floor", "log", "log10", "log1p"}
    | {"log2", "maximum", "minimum", "power", "sign", "sin", "sqrt", "square", "tan", "tanh", "where"}
)
TRANSFORMS = frozenset({"bs", "cc", "center", "cr", "poly", "scale", "standardize"})
_CONTRAST_NAMES = "Diff", "Helmert", "Poly", "Sum", "Treatment"
CONTRASTS = frozenset({*_CONTRAST_NAMES, *(f"contr.{name.lower()}" for name in _CONTRAST_NAMES)})
CONSTANTS = frozenset({"np.pi", "np.e"})
_LISTED = NUMPY_FUNCTIONS | TRANSFORMS | {"C", "I"}
_FUNCTIONS = _LISTED | CONTRASTS | {"s"} | {f"np.{name}" for name in NUMPY_FUNCTIONS}
_ARITHMETIC = ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow
_LOGIC = ast.BitAnd, ast.BitOr
_COMPARISONS = ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE
_FROM_R = {
    "factor": "C(...)",
    "ifelse": "where(...)",
    "ns": "cr(..., constraints='center')",
    "TRUE": "True",
    "FALSE": "False",
}
# Python would rewrite some of these, such as µ, as other names.
_NAME_BEYOND_ASCII = r"\w*[^\x00-\x7f](?:\w|[^\x00-\x7f])*"


def contrast_of(call: ast.Call) -> ast.expr | None:
    """Return the argument that gives the contrasts, if this is a call of C."""
    given = [*call.args[1:2], *(k.value for k in call.keywords if k.arg == "contrasts")]
    return given[0] if given and ast.unparse(call.func) == "C" else None


def _is_logic(node: ast.expr) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, _LOGIC)


class Expression:
    """A factor that is more than a column's name, checked to hold only arithmetic and known functions."""

    def __init__(self, text: str) -> None:
        self.text = text
        self._masked = Masked(text, _NAME_BEYOND_ASCII)
        try:
            self.tree = ast.parse(self._masked.text, mode="eval").body
            self.columns = list(dict.fromkeys(self._read_by(self.tree)))
        except (SyntaxError, RecursionError, MemoryError) as error:
            raise self.error("cannot be read. Check its brackets and commas.") from error

    def error(self, complaint: str) -> InputError:
        return InputError(f"The formula term {self.text!r} {complaint}")

    def word(self, node: ast.Name) -> Hidden:
        """Return the column's name or the string for which a word stands."""
        return self._masked.hidden.get(node.id) or Hidden(node.id, True, node.id)

    def column_at(self, node: ast.expr) -> str | None:
        """Return the column's name, if the node is nothing else."""
        return self.word(node).value if isinstance(node, ast.Name) and self.word(node).is_name else None

    def written(self, node: ast.expr) -> str:
        return self._masked.restored(ast.unparse(node))

    def written_by_formulaic(self, node: ast.expr) -> str:
        """Return formulaic's text for a transform. Some saved fits keep what it learned under that key."""

        def write(hidden: Hidden) -> str:
            if not hidden.is_name or hidden.value.isidentifier():
                return hidden.value if hidden.is_name else hidden.written
            return re.sub(r"\W", "_", "_" * hidden.value[0].isdigit() + hidden.value)

        return self._masked.restored(ast.unparse(node), write)

    def _refusal(self, what: str) -> InputError:
        return self.error(
            f"uses {what}. A formula may hold arithmetic, comparisons and {', '.join(sorted(_LISTED))}; "
            "compute anything else as a column first."
        )

    def _read_by_all(self, nodes: list[ast.expr]) -> list[str]:
        return [name for node in nodes for name in self._read_by(node)]

    def _read_by_call(self, call: ast.Call) -> list[str]:
        if ast.unparse(call.func) in ("Surv", "Curv"):
            raise self.error("is written as for crq. Give the response alone, and pass event= or censor=.")
        has_private_keyword = any(k.arg is None or k.arg.startswith("_") for k in call.keywords)
        if ast.unparse(call.func) not in _FUNCTIONS or has_private_keyword:
            raise self._refusal(f"{self.written(call.func)}()")
        found = []
        for node in (*call.args, *(k.value for k in call.keywords)):
            if isinstance(node, ast.List | ast.Tuple):
                found += self._read_by_all(node.elts)
            elif node is not contrast_of(call) or ast.unparse(node) not in CONTRASTS:
                found += self._read_by(node)
        return found

    def _read_by(self, node: ast.expr) -> list[str]:
        """Return the columns that one node reads, or raise if it is not allowed."""
        match node:
            case ast.Name(id=name) | ast.Call(func=ast.Name(id=name)) if name in _FROM_R and (
                name.isupper() or isinstance(node, ast.Call)
            ):
                raise self.error(f"is written as in R. Write {_FROM_R[name]} instead.")
            case ast.Name():
                return [self.word(node).value] if self.word(node).is_name else []
            case ast.Constant(value=None | int() | float()):
                return []
            case ast.Attribute() if ast.unparse(node) in CONSTANTS:
                return []
            case ast.UnaryOp(operand=operand):
                return self._read_by(operand)
            case ast.BinOp(op=ast.BitXor()):
                raise self.error("uses ^ inside a function. Write ** for a power.")
            case ast.BinOp(left=left, op=operator, right=right) if isinstance(operator, _ARITHMETIC + _LOGIC):
                return self._read_by_all([left, right])
            case ast.BoolOp(values=values):
                return self._read_by_all(values)
            case ast.Compare(left=left, ops=operators, comparators=rest) if all(
                isinstance(operator, _COMPARISONS) for operator in operators
            ):
                if any(map(_is_logic, rest if len(rest) > 1 else [])):
                    raise self.error("needs brackets round each comparison, as in (a > 0) & (b > 0).")
                return self._read_by_all([left, *rest])
            case ast.Call():
                return self._read_by_call(node)
        raise self._refusal(repr(self.written(node)))


@lru_cache(1024)
def expression(text: str) -> Expression:
    return Expression(text)
