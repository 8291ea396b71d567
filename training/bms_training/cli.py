"""The `bms-train` command."""

from bms_runtime.commands.errors import new_app
from bms_training.commands import eod, life, pictures, priors, soc, tune

app = new_app(
    "Train the networks. Repeat a command to resume it; bms-export then makes a bundle of its folder.",
    "bms-train fit logs/*.csv --chemistry nmc --capacity 3.5 --out my-run",
)
for family in (soc, eod, life, tune, priors, pictures):
    app.add_typer(family.app)
