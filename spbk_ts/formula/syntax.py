"""The syntax tree of a term's code. In stored code every column is written Q('name')."""

import ast
from functools import lru_cache

TIME = "~time"  # the column that holds each row's own date
STEP = "~step"  # and the one that counts the steps since the first row of the fit
CLOCKS = (TIME, STEP)
SERIES = "~series"  # the number of each row's series
PROVIDED = (*CLOCKS, SERIES)  # by every table


def parse(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body


def column_node(name: str) -> ast.expr:
    return parse(f"Q({name!r})")


def called(node: ast.AST) -> str | None:
    """The name of the function that a node calls, if it is a plain call."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def method_call(node: ast.AST) -> tuple[ast.expr, str] | None:
    """For x.f(...), where x reads a column: x and the name f."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and reads_columns(node.func.value):
        return node.func.value, node.func.attr
    return None


def arguments_of(node: ast.Call) -> list[ast.expr]:
    return [*node.args, *(word.value for word in node.keywords)]


def column_of(node: ast.AST) -> str | None:
    """The column that a node stands for."""
    return str(ast.literal_eval(node.args[0])) if isinstance(node, ast.Call) and called(node) == "Q" else None


def order_of(node: ast.Call) -> int:
    """The k of lag(x, k) or diff(x, k)."""
    return int(ast.literal_eval(node.args[1]))


def columns_under(node: ast.AST) -> list[str]:
    """The columns that a node mentions, from left to right."""
    if (name := column_of(node)) is not None:
        return [name]
    return list(dict.fromkeys(name for child in ast.iter_child_nodes(node) for name in columns_under(child)))


def reads_columns(node: ast.AST) -> bool:
    return any(called(part) == "Q" for part in ast.walk(node))


@lru_cache(maxsize=1024)
def columns_in(code: str) -> tuple[str, ...]:
    return tuple(columns_under(parse(code)))


@lru_cache(maxsize=1024)
def bare_column(code: str) -> str | None:
    """The column, if the code is nothing else."""
    return column_of(parse(code))


def bound_names(node: ast.AST) -> set[str]:
    """The variables of lambdas and comprehensions."""
    nodes = list(ast.walk(node))
    stored = {part.id for part in nodes if isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store)}
    return stored | {part.arg for part in nodes if isinstance(part, ast.arg)}


class _Substitute(ast.NodeTransformer):
    def __init__(self, part: str, column: str) -> None:
        self._target, self._column = ast.dump(parse(part)), column

    def visit(self, node: ast.AST) -> ast.AST:
        return column_node(self._column) if ast.dump(node) == self._target else self.generic_visit(node)


def substituted(code: str, part: str, column: str) -> str:
    """The code with a column in the place of each occurrence of a part."""
    return ast.unparse(_Substitute(part, column).visit(parse(code)))
