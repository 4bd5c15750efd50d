"""Reading the text of an expression token by token, with errors that point at the place."""

from collections.abc import Iterator
from typing import NamedTuple, NoReturn

import regex

from torchmivor._domain.expression import KEYWORDS

# A name may hold combining marks, as in ε̇, but no superscript: a² is a mistyped power.
_TOKEN = regex.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[\p{L}_][\p{L}\p{M}\p{Nd}_₀-₉]*|`[^`\n]*`)"
    r"|(?P<symbol>\*\*|<=|>=|[-+*/<>(),])"
    r"|(?P<other>[=!]=|=[<>]|\S)"
)
_NO_EQUALITY = "compare with <, <=, > or >=, and write a window as 1 <= x <= 2"
_ADVICE = {
    **dict.fromkeys(["=", "==", "!=", "≠"], _NO_EQUALITY),
    **dict.fromkeys(["=<", "≤"], "write <="),
    **dict.fromkeys(["=>", "≥"], "write >="),
    **dict.fromkeys("!~", "write not"),
    **dict.fromkeys("×·", "write *"),
    **dict.fromkeys("−–", "write -"),
    **dict.fromkeys("[]{}", "use round brackets, or put the whole name in backticks"),
    **dict.fromkeys("'\"", "a name with a space goes in backticks"),
    **dict.fromkeys("^²³", "write ** for a power"),
    "&": "write and",
    "|": "write or, or abs(...)",
    "%": "write 5 % as 0.05",
    "`": "it is never closed",
}


class Token(NamedTuple):
    kind: str
    text: str
    start: int


class Reader:
    """A position in the tokens of `text`. Errors begin with `label`."""

    def __init__(self, text: str, label: str) -> None:
        self.text, self.label = text, label
        self.tokens = [*self._scan(), Token("end", "", len(text.rstrip()))]
        self.position = 0

    def _scan(self) -> Iterator[Token]:
        for match in _TOKEN.finditer(self.text):
            text, kind = match[0], str(match.lastgroup)
            if kind == "other":
                advice = _ADVICE.get(text, "a name that holds it goes in backticks")
                self.refuse(f"{text!r} is not accepted; {advice}", *match.span())
            yield Token("keyword" if text in KEYWORDS else kind, text, match.start())

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    @property
    def end(self) -> int:
        """Where the last token taken ends."""
        last = self.tokens[self.position - 1]
        return last.start + len(last.text)

    def take(self, *texts: str) -> str | None:
        if (text := self.next.text) not in texts:
            return None
        self.position += 1
        return text

    def close(self, bracket: Token) -> None:
        if self.next.kind == "end":
            self.refuse("this bracket is never closed", bracket.start)
        if not self.take(")"):
            self.expected("an operator or ')'")

    def expected(self, wanted: str) -> NoReturn:
        kind, text, start = self.next
        before = self.tokens[self.position - 1]
        hint = ""
        if kind == "name" and text.lower() in KEYWORDS:
            hint = f"; write {text.lower()}"
        elif before.kind == "name" and before.text.lower() in KEYWORDS:
            hint = f"; write {before.text.lower()}"
        elif before.kind == "name" and kind in ("name", "number"):
            hint = "; a name with a space goes in backticks"
        elif before.kind == "number" and (kind == "name" or text == "("):
            hint = "; a number has no unit, and a product needs *"
        elif before.kind == "number" and text == ",":
            hint = "; a number has a decimal point and no commas"
        found = "the end" if kind == "end" else repr(text)
        self.refuse(f"expected {wanted} but found {found}{hint}", start, start + len(text))

    def refuse(self, problem: str, start: int, end: int = 0) -> NoReturn:
        first, last = max(0, start - 40), start + 50  # a window that fits a terminal
        line = "".join(c if c.isprintable() else " " for c in self.text[first:last])
        marks = " " * (start - first) + "^" * max(1, min(end, last) - start)
        message = f"{self.label}, character {start + 1}: {problem}\n    {line}\n    {marks}"
        raise ValueError(message)
