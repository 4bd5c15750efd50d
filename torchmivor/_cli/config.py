"""Reading a study file in TOML."""

import re
import shutil
import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchmivor._domain.inputs import Range, from_description
from torchmivor._running.command import Command, Template, fill, placeholders
from torchmivor._support.checks import positive_number, unknown
from torchmivor._support.text import decode

_NUMBER = (int, float)
_STUDY_KEYS: dict[str, Any] = {
    "limit": _NUMBER,
    "target": str,
    "strategy": str,
    "seed": int,
    "n_initial": _NUMBER,
    "n_candidates": _NUMBER,
    "noise": bool,
    "kernel": str,
    "device": str,
}
_KEYS: dict[str, dict[str, Any]] = {
    "": _STUDY_KEYS | {"output": str, "path": str, "inputs": dict, "run": dict, "simulator": dict},
    "run": {"budget": _NUMBER, "tolerance": _NUMBER, "workers": int},
    "simulator": {
        "command": list,
        "template": str,
        "input_file": str,
        "result_file": str,
        "result_pattern": str,
        "timeout": _NUMBER,
    },
}
_TYPE_NAMES: dict[Any, str] = {
    _NUMBER: "a number, without quotes",
    int: "a whole number",
    str: "text in quotes",
    bool: "true or false",
    dict: "a table",
    list: 'a list, such as ["solver", "{load}"]',
}


@dataclass(frozen=True)
class Config:
    file: Path
    bounds: dict[str, Range]
    study: dict[str, Any]
    """The keyword arguments of `Study`."""
    database: Path
    output: str
    run: dict[str, Any]
    simulator: dict[str, Any]

    @classmethod
    def read(cls, file: Path) -> "Config":
        try:
            data = tomllib.loads(decode(file.read_bytes()))
            for section, keys in _KEYS.items():
                _check_keys(data.get(section, {}) if section else data, section, keys)
            for key in ("limit", "inputs"):
                if key not in data:
                    raise ValueError(f"{key!r} is missing")
            bounds = {name: _input(name, value) for name, value in data["inputs"].items()}
        except ValueError as error:
            raise ValueError(f"{file}: {error}") from None
        return cls(
            file,
            bounds,
            {key: value for key, value in data.items() if key in _STUDY_KEYS},
            file.parent / Path(data.get("path", f"{file.stem}.db")).expanduser(),
            data.get("output", "y"),
            data.get("run", {}),
            data.get("simulator", {}),
        )

    def command(self) -> Command:
        """The external program, with everything checked that can be before it runs."""
        try:
            return self._command(self.simulator, self.file.resolve().parent)
        except ValueError as error:
            raise ValueError(f"{self.file}: [simulator]: {error}") from None

    def _command(self, table: dict[str, Any], here: Path) -> Command:
        if not table.get("command") or not all(isinstance(w, str) for w in table["command"]):
            raise ValueError("run needs a command, as a list of texts; or else use ask and tell")
        if ("template" in table) != ("input_file" in table):
            raise ValueError("template and input_file go together")
        own_files = [table[key] for key in ("input_file", "result_file") if key in table]
        for name in own_files:
            if Path(name).is_absolute() or ".." in Path(name).parts:
                raise ValueError(f"{name!r} must be inside the run's own folder")
        arguments = []
        for word in table["command"]:
            beside = word not in own_files and len(word) < 256 and (here / word).is_file()
            word = str(here / word) if beside else word
            arguments.append(word.replace("{python}", sys.executable).replace("{here}", str(here)))
        if shutil.which(arguments[0]) is None:
            raise ValueError(f"the program {arguments[0]!r} is missing or not executable")
        template = None
        if "template" in table:
            template = Template((here / table["template"]).read_bytes(), table["input_file"])
        kinds: dict[str, Any] = {
            n: int if axis.levels else float for n, axis in self.bounds.items()
        }
        text = "\n".join([*arguments, template.text if template else ""])
        if unused := [name for name in kinds if name not in placeholders(text)]:
            raise ValueError(f"neither the command nor the template has {{{unused[0]}}}")
        fill(text, {name: kind(1) for name, kind in kinds.items()})
        return Command(
            arguments,
            kinds,
            self.database.resolve().with_name(f"{self.database.stem}.runs"),
            template,
            table.get("result_file"),
            _pattern(table["result_pattern"]) if "result_pattern" in table else None,
            positive_number("timeout", table["timeout"]) if "timeout" in table else None,
        )


def _pattern(text: str) -> re.Pattern[str]:
    try:
        pattern = re.compile(text, re.MULTILINE)
    except re.error as error:
        raise ValueError(f"result_pattern is not a regular expression: {error}") from None
    if pattern.groups > 1:
        raise ValueError("result_pattern may have one group, around the number; use (?:...) too")
    return pattern


def _check_keys(table: dict[str, Any], section: str, keys: dict[str, Any]) -> None:
    for key, value in table.items():
        if key not in keys:
            _refuse_misplaced(key)
            raise unknown(f"key in [{section}]" if section else "key", key, keys)
        if not isinstance(value, keys[key]) or isinstance(value, bool) != (keys[key] is bool):
            raise ValueError(f"{key} must be {_TYPE_NAMES[keys[key]]}; got {value!r}")


def _refuse_misplaced(key: str) -> None:
    for section, keys in _KEYS.items():
        if key in keys:
            place = f"under [{section}]" if section else "at the top, before the first [table]"
            raise ValueError(f"{key!r} belongs {place}")


def _input(name: str, value: Any) -> Range:
    if not isinstance(value, list | dict):
        _refuse_misplaced(name)
    try:
        if isinstance(value, list) and len(value) == 2:
            return Range(*value)
        if not isinstance(value, dict):
            raise ValueError(f"expected [low, high] or a table; got {value!r}")
        rest = dict(value)
        if (family := rest.pop("distribution", None)) is not None:
            return from_description({"kind": "distribution", "name": family, "parameters": rest})
        for key in rest:
            if key not in (keys := ["low", "high", "type", "distribution"]):
                raise unknown("key", key, keys)
        if (kind := rest.get("type", "range")) not in (kinds := ["range", "log", "integer"]):
            raise unknown("type", kind, kinds)
        return from_description({"kind": kind, "low": rest.get("low"), "high": rest.get("high")})
    except ValueError as error:
        raise ValueError(f"input {name!r}: {error}") from None
