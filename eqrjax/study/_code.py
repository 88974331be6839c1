"""What a function says and what it reads: from its syntax, which a new version of Python leaves alone."""

import ast
import dis
import linecache
import symtable
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType, FunctionType
from typing import Any, NamedTuple


class Reading(NamedTuple):
    said: Any
    globals: set[str]
    names: set[str]  # by which it could get something from a module
    imports: list[str]


def _all_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _all_code(constant)


def from_bytecode(function: FunctionType) -> Reading:
    """Read a function as format 2 did, so this must stay as it is. Each version of Python reads otherwise."""
    codes = list(_all_code(function.__code__))
    instructions = [i for code in codes for i in dis.get_instructions(code)]
    return Reading(
        said=[(i.opname, None if isinstance(i.argval, CodeType) else i.argval) for i in instructions],
        globals={i.argval for i in instructions if i.opname in ("LOAD_GLOBAL", "LOAD_NAME")},
        names={n for code in codes for n in (*code.co_names, *code.co_consts) if isinstance(n, str)},
        imports=[i.argval for i in instructions if i.opname == "IMPORT_NAME" and i.argval],
    )


@lru_cache(8)
def _parsed(text: str) -> tuple[ast.Module, set[CodeType]]:
    """Return a file's tree, and the code that it gives: whole, or a statement at a time as in a notebook."""
    tree = ast.parse(text)
    pieces = tree, *(ast.Module([statement], []) for statement in tree.body)
    return tree, {
        code for piece in pieces for code in _all_code(compile(piece, "", "exec", dont_inherit=True))
    }


def _definition(function: FunctionType) -> ast.FunctionDef | ast.Lambda:
    """Raise a `LookupError` if there is no source, or it has been edited since the function was loaded."""
    code = function.__code__
    linecache.checkcache(code.co_filename)
    tree, compiled = _parsed("".join(linecache.getlines(code.co_filename, function.__globals__)))
    if code not in compiled:
        raise LookupError(code)
    starts = [(line, column) for line, _, column, end in code.co_positions() if end]

    def is_it(node: Any) -> bool:
        if isinstance(node, ast.Lambda) and code.co_name == "<lambda>" and starts:
            body = node.body
            span = (body.lineno, body.col_offset), (body.end_lineno, body.end_col_offset)
            return node.lineno == code.co_firstlineno and span[0] <= max(starts) < span[1]
        is_named_so = isinstance(node, ast.FunctionDef) and node.name == code.co_name
        return is_named_so and [*node.decorator_list, node][0].lineno == code.co_firstlineno

    found: list[Any] = [node for node in ast.walk(tree) if is_it(node)]
    if len(found) != 1:
        raise LookupError(code)
    return found[0]


def _plain(node: Any) -> Any:
    """Return a tree as lists. Empty fields are left out, since each version of Python adds some."""
    if isinstance(node, list):
        return [_plain(item) for item in node if not _is_remark(item)]
    if not isinstance(node, ast.AST):
        return node
    fields = ((name, value) for name, value in ast.iter_fields(node) if value not in (None, []))
    return [type(node).__name__, *([name, _plain(value)] for name, value in fields)]


def _is_remark(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _globals_in(table: symtable.SymbolTable) -> set[str]:
    # A class's body may read a global before it binds the same name.
    is_class = isinstance(table, symtable.Class)
    own = {
        s.get_name()
        for s in table.get_symbols()
        if s.is_global() or (is_class and s.is_referenced() and not s.is_free())
    }
    return own.union(*map(_globals_in, table.get_children()))


def from_source(function: FunctionType) -> Reading:
    """Read a function without its comments and layout. One that has no source is read from its bytecode."""
    try:
        definition = _definition(function)
        table = symtable.symtable(ast.unparse(definition), "", "exec").get_children()[-1]
    except (LookupError, SyntaxError, ValueError):
        return from_bytecode(function)
    nodes = list(ast.walk(definition))
    texts = {n.value for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, str)}
    return Reading(
        said=[_plain(definition.args), _plain(definition.body)],
        globals=_globals_in(table) - set(function.__code__.co_freevars),
        names=texts | {node.attr for node in nodes if isinstance(node, ast.Attribute)},
        imports=[alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
        + [node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module],
    )
