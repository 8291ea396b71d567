"""`bms sample`."""

import gzip
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from bms_runtime.commands.errors import clear_errors
from bms_runtime.commands.files import write_new

# `make sample` writes the file. The flags describe the pack that it simulates.
_FILE = "commands/sample.csv.gz"
_FLAGS = "--chemistry nmc --series 96 --capacity 150"


def sample(out: Annotated[Path, typer.Argument(help="The CSV file to write.")] = Path("sample.csv")) -> None:
    """Write a log to try the other commands on: two weeks of a simulated car."""
    with clear_errors():
        write_new(out, gzip.decompress(files("bms_runtime").joinpath(_FILE).read_bytes()).decode())
    typer.echo(f"Wrote {out}. Next: bms replay {out} {_FLAGS} --report report.html")
