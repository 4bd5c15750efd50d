"""Finding results, and the causes of failures, in what a program has written."""

import math
import re
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import regex

from torchmivor._support.text import decode, parse_number, unicode_encoding

STDOUT, STDERR = "stdout.log", "stderr.log"
UNTOUCHED = 0
"""The time given to a result file that is there before the program starts."""
TOO_SLOW = "takes too long"
NO_RESULT = "no result"
"""How the reason begins if a program succeeded, but an output was not found."""

_LONGEST_OUTPUT = 2**24
# An ordinary pattern needs a second for the longest output; one that backtracks may need years.
_SEARCH_SECONDS = 4.0
_END = 2**14
_REST_OF_NUMBER = re.compile(r"\d*[eEdD][-+]?\d+|\.\d+(?:[eEdD][-+]?\d+)?|")
# A `.*` just before the group takes a number's sign and first digits, if the group can do without.
_GREEDY_LEAD = re.compile(r"\.[*+](?:\\s\*| \*)?\((?!\?[^P])")
_TROUBLE = re.compile(
    r"(?<![a-z])(?:errors?|fatal|fail(?:ed|ure)|abort(?:ed)?|exception|denied|not found|singular"
    r"|diverge[ds]|segmentation)(?![a-z])",
    re.IGNORECASE,
)
# Solvers also report the error of each iteration, and that there were none.
_NO_TROUBLE = re.compile(r"\b(?:0|no) +errors?\b|errors?\s*[=:]\s*[-+.\deE]+\s*$", re.IGNORECASE)
_LINES_SHOWN, _LONGEST_LINE = 3, 200


class Unread(Exception):
    """A result is not where it was looked for."""


@dataclass(frozen=True)
class Reader:
    """Where one output is: the last match of `pattern`, or else the number that ends the file."""

    file: str | None = None
    pattern: str | None = None

    def check(self, label: str) -> None:
        if self.pattern is None:
            return
        try:
            groups = regex.compile(self.pattern).groups
        except (regex.error, RecursionError, OverflowError) as error:
            raise ValueError(f"{label} is not a regular expression: {error}") from None
        if groups > 1:
            raise ValueError(f"{label} may have one group, around the number; use (?:...) too")

    def read(self, folder: Path) -> float:
        path = folder / (self.file or STDOUT)
        if not path.is_file() or path.stat().st_mtime == UNTOUCHED:
            raise Unread(f"the program did not write {self.file or STDOUT}")
        text = tail(path)
        if self.pattern is None:
            # Only the last word counts: any other number might be a time or an iteration.
            found, wanted = re.split(r"[\s=:]", text.rstrip()[-200:])[-1], "end with a number"
        else:
            found, wanted = self._last_match(text), f"hold a number that matches '{self.pattern}'"
        if (value := parse_number(found) if len(found) < 1000 else None) is None:
            seen = f"; it matched {found[:40]!r}" if found and self.pattern else ""
            raise Unread(f"{path.name} does not {wanted}{seen}")
        return value

    def _last_match(self, text: str) -> str:
        pattern, bare = regex.compile(self.pattern, regex.MULTILINE), text.strip()
        try:
            match = _search(pattern, bare, 0, _SEARCH_SECONDS)
        except TimeoutError:  # a match among the last lines is still the last one
            match = None
            with suppress(TimeoutError):
                match = _search(pattern, bare, _last_lines(bare), _SEARCH_SECONDS / 4)
            if match is None:
                raise Unread(f"the pattern '{self.pattern}' {TOO_SLOW}; make it simpler") from None
        # Some patterns need the blanks around the text gone, and others need them there.
        with suppress(TimeoutError):
            after = 0 if match is None else len(text) - len(text.lstrip()) + match.end()
            start, seconds = max(after, _last_lines(text)), _SEARCH_SECONDS / 20
            match = _search(pattern, text, start, seconds) or match
            if match is None and (first := pattern.search(text[:_END], timeout=seconds)):
                match = pattern.match(text, first.start(), timeout=seconds)
        return "" if match is None else _uncut(match)


def _last_lines(text: str) -> int:
    return text.find("\n", len(text) - _END) + 1 if len(text) > _END else 0


def _search(
    pattern: regex.Pattern[str], text: str, start: int, seconds: float
) -> regex.Match[str] | None:
    """The last match. The library's own time limit is for each one."""
    last, deadline = None, time.process_time() + seconds
    for match in pattern.finditer(text, start, timeout=seconds):
        last = match
        if time.process_time() > deadline:
            raise TimeoutError
    return last


def _uncut(match: regex.Match[str]) -> str:
    """What a pattern caught, unless that is a part of a number, as 1.5 is of 1.5E-03."""
    group, text, pattern = match.re.groups, match.string, match.re.pattern
    found, (start, end) = match[group] or "", match.span(group)
    if len(found) >= 1000 or (value := parse_number(found)) is None:
        return found
    # What the pattern spells out is left aside on purpose: columns of fixed width may abut.
    rest = _REST_OF_NUMBER.match(text, end, end + 40) if end == match.end() else None
    first = max(match.start(), start - 40) if _GREEDY_LEAD.search(pattern) else start
    for begin in range(first, start + 1):
        whole = text[begin : rest.end() if rest else end].strip()
        if (number := parse_number(whole)) is not None:
            if number != value and not math.isnan(value):
                raise Unread(f"the pattern '{pattern}' takes only {found} of the number {whole}")
            break
    return found


def tail(path: Path, size: int = _LONGEST_OUTPUT) -> str:
    with path.open("rb") as file:
        encoding = unicode_encoding(file.read(400))
        skipped = max(0, path.stat().st_size - size) // 4 * 4  # whole units of UTF-16 and UTF-32
        file.seek(skipped)
        raw = file.read(size + 4)
    # A cut through a character of UTF-8 would make all the rest look like a legacy code page.
    cut = skipped and encoding.startswith("utf-8")
    return decode(raw.lstrip(bytes(range(0x80, 0xC0))) if cut else raw)


def telling_lines(folder: Path, files: Iterable[str | None], *, crashed: bool) -> str:
    """The few lines of a failed run's output that say what went wrong."""
    lines = {name: _lines(folder / name) for name in (STDERR, STDOUT, *files) if name}
    if any(line.startswith("Traceback (most") for line in lines[STDERR]):
        return lines[STDERR][-1]
    found = [line for some in lines.values() for line in _troubles(some)]
    # The first errors are the cause, and a program's last words are often the only ones.
    last = (lines[STDERR] or ([] if found else lines[STDOUT]))[-1:]
    shown = list(dict.fromkeys(found))[:_LINES_SHOWN]
    if (crashed or not shown) and last and not any(last[0].strip() in line for line in shown):
        shown = [*shown[: _LINES_SHOWN - 1], last[0] if crashed else f"it ended with: {last[0]}"]
    return " | ".join(" ".join(line.split()) for line in shown)


def _troubles(lines: list[str]) -> Iterable[str]:
    for line, after in zip(lines, [*lines[1:], ""], strict=False):
        if _TROUBLE.search(line) and not _NO_TROUBLE.search(line):
            goes_on = _indent(after) > _indent(line) and not _TROUBLE.search(after)
            yield f"{line} {after.strip()}"[:_LONGEST_LINE] if goes_on else line


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip())


def _lines(path: Path) -> list[str]:
    try:
        text = tail(path, 2**20)
    except OSError:
        return []
    text = re.sub(r"\x1b\[[\d;]*m|[\x00-\x08\x0b-\x1f\x7f-\x9f]", "", text)
    return [line[:_LONGEST_LINE].rstrip() for line in text.split("\n") if line.strip()]
