"""Reading a linear constraint from text. The text is parsed, and none of it is ever run."""

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError, check_known
from .ranges import TOLERANCE

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_SIGNS = {"=": "==", "≤": "<=", "≥": ">=", "−": "-", "×": "*", "^": "**"}
_FORM = "Write it like 'a + 2*b <= 1', with =, <= or >= between two sums."


@dataclass(frozen=True, eq=False)
class Linear:
    """`weights @ values <= limit`, or `== limit` if `equal`, for values in the user's units.

    Attributes:
        text: What the user wrote.
        weights: (p,) one for each name.
    """

    text: str
    weights: np.ndarray
    limit: float
    equal: bool

    def holds(self, values: np.ndarray, sizes: np.ndarray, tolerance: float = TOLERANCE) -> np.ndarray:
        """(m,) whether it holds for values (m, p). Their greatest `sizes` (p,) set the rounding error."""
        excess = values @ self.weights - self.limit
        slack = (tolerance * np.abs(values) + 1e-13 * sizes) @ np.abs(self.weights)
        return (np.abs(excess) if self.equal else excess) <= slack


def parse_linear(text: str, names: Sequence[str]) -> list[Linear]:
    """Return a `Linear` in `names` for each comparison in `text`: one for "a + b = 1", two for "1 <= a - b <= 2"."""
    if not isinstance(text, str):
        raise InputError(f"A constraint must be text, such as 'a + b <= 1', not {text!r}.")
    try:
        source, terms = _tokens(text, names)
        tree = ast.parse(source, mode="eval").body
        if not isinstance(tree, ast.Compare):
            raise InputError(f"It compares nothing. {_FORM}")
        with np.errstate(all="ignore"):
            sides = [_sum(side, terms) for side in (tree.left, *tree.comparators)]
            return [_compared(text, *parts) for parts in zip(sides, tree.ops, sides[1:], strict=False)]
    except SyntaxError:
        cause = _FORM
    except (RecursionError, MemoryError):
        cause = "It has too many terms or brackets."
    except InputError as error:
        cause = str(error)
    raise InputError(f"Cannot read the constraint {text[:200]!r}. {cause}")


def _tokens(text: str, names: Sequence[str]) -> tuple[str, dict[str, np.ndarray]]:
    """Rewrite `text` with operators and made-up names only. Each name's term (p + 1,) is weights and a constant."""
    bare = [name for name in sorted(names, key=len, reverse=True) if name.strip() and not re.fullmatch(_NUMBER, name)]
    whole_words = [re.escape(name) + (r"(?!\w)" if name[-1].isalnum() else "") for name in bare]
    known = "|".join(whole_words) or "(?!)"
    pattern = (
        rf"`(?P<quoted>[^`]*)`|(?P<name>{known})|(?P<number>{_NUMBER})|(?P<sign>[<>=]=|\*\*|[-+*/()<>=≤≥−×^])|\w+|\S"
    )
    words = []
    terms = dict[str, np.ndarray]()
    for token in re.finditer(pattern, text):
        if token["sign"]:
            words.append(_SIGNS.get(token[0], token[0]))
            continue
        term = np.zeros(len(names) + 1)
        if token["number"]:
            term[-1] = float(token[0])
        elif token.lastgroup or token[0].isidentifier():
            name = token["quoted"] or token[0]
            check_known("name", name, names)
            term[names.index(name)] = 1
        else:
            raise InputError(f"It cannot hold {token[0]!r}. {_FORM}")
        words.append(f"t{len(terms)}")
        terms[words[-1]] = term
    return " ".join(words), terms


def _sum(node: ast.expr, terms: dict[str, np.ndarray]) -> np.ndarray:
    """(p + 1,) the weights and the constant of one side."""
    if isinstance(node, ast.Name):
        return terms[node.id]
    if isinstance(node, ast.UnaryOp):
        return _sum(node.operand, terms) * (-1 if isinstance(node.op, ast.USub) else 1)
    if not isinstance(node, ast.BinOp):
        raise InputError(_FORM)
    left, right = _sum(node.left, terms), _sum(node.right, terms)
    if isinstance(node.op, ast.Add | ast.Sub):
        return left + right if isinstance(node.op, ast.Add) else left - right
    if isinstance(node.op, ast.Mult | ast.Div) and not right[:-1].any():
        return left * right[-1] if isinstance(node.op, ast.Mult) else left / right[-1]
    if isinstance(node.op, ast.Mult) and not left[:-1].any():
        return left[-1] * right
    raise InputError("It is not linear: a name can only be multiplied or divided by a number.")


def _compared(text: str, left: np.ndarray, sign: ast.cmpop, right: np.ndarray) -> Linear:
    if isinstance(sign, ast.Lt | ast.Gt):
        raise InputError("Use <= or >=, since a run can lie on the boundary. For a gap, write 'a <= b - 1'.")
    difference = right - left if isinstance(sign, ast.GtE) else left - right
    if not np.isfinite(difference).all():
        raise InputError("It divides by zero, or holds too large a number.")
    if not difference[:-1].any():
        raise InputError("It depends on no input.")
    return Linear(text, difference[:-1], float(-difference[-1]), isinstance(sign, ast.Eq))
