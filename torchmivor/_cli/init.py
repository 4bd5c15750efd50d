"""`torchmivor init`: a study file to start from."""

from argparse import Namespace
from importlib.resources import files
from pathlib import Path


def init(options: Namespace) -> None:
    study = Path(options.study)
    if study.suffix != ".toml":
        study /= "study.toml"
    if study.exists():
        raise ValueError(f"{study} exists, and was left as it is; name another file")
    example, simulator = files(__package__) / "example", study.with_name("beam.py")
    program = (example / "beam.py").read_bytes()
    if simulator.exists() and simulator.read_bytes() != program:
        raise ValueError(f"{simulator} exists, and was left as it is; use another folder")
    study.parent.mkdir(parents=True, exist_ok=True)
    simulator.write_bytes(program)
    study.write_bytes((example / "study.toml").read_bytes())
    print(f"Wrote {study} and {simulator}. Next: torchmivor run {study}")
