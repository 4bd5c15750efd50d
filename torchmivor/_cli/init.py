"""`torchmivor init`: a study to start from."""

from argparse import Namespace
from importlib.resources import files
from pathlib import Path


def init(options: Namespace) -> None:
    study = Path(options.study)
    if study.suffix.lower() != ".toml":
        study /= "study.toml"
    if study.exists():
        raise ValueError(f"{study} exists, and was left as it is; name another file")
    example = files(__package__) / "example" / options.example
    contents = {study: (example / "study.toml").read_bytes()}
    for file in sorted(example.iterdir(), key=lambda file: file.name):
        if file.is_file() and file.name != "study.toml":
            contents[study.with_name(file.name)] = file.read_bytes()
    for path, content in contents.items():
        if path.exists() and path.read_bytes() != content:
            raise ValueError(f"{path} exists, and was left as it is; use another folder")
    study.parent.mkdir(parents=True, exist_ok=True)
    for path, content in contents.items():
        path.write_bytes(content)
    *others, last = map(str, contents)
    print(f"Wrote {', '.join(others)} and {last}. Next: torchmivor run {study}")
