"""Which column is which, given that people vary a title's spelling and add its unit."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

_LONGEST_WITH_UNIT = 200  # a longer cell is prose, and is spared the patterns below
_BRACKETED = re.compile(r"(.*?\S)\s*(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)|\{(.*)\})", re.S)
_SYMBOL = (
    r"(?:[pnμumcdhkMG]?(?:mol|Pa|Hz|Nm|Wh|[Oo]hm|bar|rad|[mgsAKNJWVFHTΩlL])"
    r"|min|deg|rpm|dB|[pk]si|lbf?|in|ft|°[CF]?|[ht%])(?:\^?[-−]?\d)?"
)
# Without brackets only a known unit will do: "load / area" is not the load.
_APPENDED = re.compile(
    rf"(.*?\S)(?:\s+/\s+|\s+in\s+|,\s+|\s*\n\s*)((?:1/)?{_SYMBOL}(?:[ */·.]{_SYMBOL}){{0,4}})", re.S
)


def fold(title: str) -> str:
    """A column name without what people and spreadsheets vary."""
    text = unicodedata.normalize("NFKC", title).casefold().strip("\ufeff\u200b'\"# \t\r\n")
    return re.sub(r"[\s_]+", " ", text)


def split_unit(title: str) -> tuple[str, str | None]:
    """`Flow [m3/s]` as its name and its unit."""
    title = title.strip()
    if len(title) <= _LONGEST_WITH_UNIT:
        text = unicodedata.normalize("NFKC", title)
        if found := _BRACKETED.fullmatch(text) or _APPENDED.fullmatch(text):
            return found[1].rstrip(" ,/_").removesuffix(" in"), found[found.lastindex or 0].strip()
    return title, None


def locate(header: Sequence[str], names: Iterable[str]) -> dict[str, list[int]]:
    """The columns that may be each name's. Names with none are left out.

    The closest spelling wins, and a column that one name has won is lost to the others.
    """
    names = list(names)
    titles = set(header)

    def without_unit(title: str) -> list[str]:
        # Dakota's header starts with a %, which elsewhere may mean another quantity.
        name, unit = split_unit(title.removeprefix("%") if title == header[0] else title)
        if unit is None:
            return [fold(name)]
        if title.rstrip()[-1] not in ")]}" and (unit in names or unit in titles):
            return []  # "F / A" beside a column "A" is a ratio
        return [fold(name), f"{fold(name)} [{unit}]"]

    def with_unit(name: str) -> str:
        stem, unit = split_unit(name)
        return fold(name) if unit is None else f"{fold(stem)} [{unit}]"

    spellings: list[tuple[Callable[[str], list[str]], Callable[[str], str]]] = [
        (lambda title: [title.strip()], str),
        (lambda title: [fold(title)], fold),
        (without_unit, with_unit),
    ]
    found: dict[str, list[int]] = {}
    for keys, key in spellings:
        if not (left := [name for name in names if name not in found]):
            break
        taken = {i for columns in found.values() for i in columns}
        index = defaultdict(list)
        for i, title in enumerate(header):
            for spelling in keys(title) if title and i not in taken else ():
                index[spelling].append(i)
        found |= {name: index[key(name)] for name in left if key(name) in index}
    return found
