"""`python -m bms_runtime` is `bms`."""

from bms_runtime.commands.main import app

app(prog_name="bms")
