"""The text of a study file as TOML data: within limits, and with errors that show their line."""

import re
import tomllib
from pathlib import Path
from typing import Any

from torchmivor._support.text import decode

# Several times what 100 inputs take with every pair correlated.
MAX_BYTES = 2**20
# A study file needs 3. The parser recurses on brackets, and is quadratic in the parts of a key.
MAX_DEPTH = 16

# Comments and strings, which may be unclosed, and then the marks that give a file its structure.
_TOKEN = re.compile(
    r"""
      \#.*
    | "{3} (?: [^"\\] | \\[\s\S] | "(?!"") )*+ "{0,5}
    | '{3} (?: [^'] | '(?!'') )*+ '{0,5}
    | " (?: [^"\\\n] | \\. )*+ "?
    | ' [^'\n]*+ '?
    | [][{}.,=\n]
    """,
    re.VERBOSE,
)
# Slips that the parser's own words do not explain, by what the line holds.
_HINTS = {
    r"[“”„‘’]": "use straight quotes",
    r"[\xa0\u2000-\u200b\u202f\ufeff]": "it holds an invisible or non-breaking space",
    r"[−–]\s*\d": "use a hyphen as the minus sign",
    r'"[^"]*\\[^"]*"': "put text that holds a backslash in 'single quotes'",
    r"=\s*[-+]?\d+,\d": "write numbers with a decimal point, and no thousands mark",
    r"[=\[,]\s*[-+]?(\.\d|\d+\.(?!\d))": "a decimal point needs a digit on each side",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"=\s*(?!true|false|inf|nan)[^\W\d][^\"']*$": "put text in quotes",
    r"\{[^}]*$": "a { table } must stand on one line",
}


def read_toml(file: Path) -> dict[str, Any]:
    with file.open("rb") as stream:
        raw = stream.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise ValueError(f"a study file may hold at most {MAX_BYTES // 2**20} MB")
    text = decode(raw) + "\n"  # so that a slip in the last line is reported with its number
    _check_depth(text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(_explained(str(error), text)) from None


def _check_depth(text: str) -> None:
    brackets = dots = 0
    for token in _TOKEN.finditer(text):
        mark = token[0][0]
        if mark == ".":
            dots += 1
        elif mark not in "\"'":
            brackets, dots = max(0, brackets + (mark in "[{") - (mark in "]}")), 0
        if brackets + dots > MAX_DEPTH:
            line = text.count("\n", 0, token.start()) + 1
            raise ValueError(
                f"line {line}: lists, tables and keys may be nested at most {MAX_DEPTH} deep"
            )


def _explained(message: str, text: str) -> str:
    place = re.search(r"\(at line (\d+)", message)
    if place is None:  # it ended too early, for a cause that may lie anywhere
        return message
    line = text.split("\n")[int(place[1]) - 1][:120].strip(" \t")
    setting = line.split(" #")[0]
    hints = (hint for slip, hint in _HINTS.items() if re.search(slip, setting))
    return "; ".join([f"{message}: {line}", *list(hints)[:1]])
