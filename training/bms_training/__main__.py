"""For `torchrun -m bms_training`."""

from bms_training.cli import app

app(prog_name="bms-train")
