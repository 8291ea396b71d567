"""The `bms` command."""

from bms_runtime.commands.acknowledge import acknowledge
from bms_runtime.commands.convert import convert
from bms_runtime.commands.discharge import discharge
from bms_runtime.commands.doctor import doctor
from bms_runtime.commands.errors import new_app
from bms_runtime.commands.fleet import fleet
from bms_runtime.commands.forecast import forecast
from bms_runtime.commands.history import history
from bms_runtime.commands.init import init
from bms_runtime.commands.inspect import inspect
from bms_runtime.commands.replay import replay
from bms_runtime.commands.run import run
from bms_runtime.commands.sample import sample

app = new_app(
    "State of charge, end of discharge and remaining life of a battery, each with a 10-90 % band.",
    "bms replay drive.csv --chemistry lfp --capacity 100",
)
app.command(epilog="Example: bms sample drive.csv")(sample)
app.command(epilog="Example: bms replay drive.bdf.csv --cell lg-hg2 --out est.csv --plot est.png")(replay)
app.command(epilog="Examples: bms inspect channel_7.xlsx; bms inspect /dev/ttyUSB0 --source jbd")(inspect)
app.command(epilog="Example: bms convert channel_7.xlsx --out cell.bdf.csv")(convert)
app.command(epilog="Example: bms forecast cycles.csv --chemistry lfp --capacity 1.1 --plot life.png")(forecast)
app.command(epilog="Example: bms discharge start.csv --plan load.csv --out curve.csv --plot curve.png")(discharge)
app.command(epilog="Example: bms fleet packs.csv --out fleet")(fleet)
app.command(epilog="Example: bms init --source jk --address /dev/ttyUSB0 --cell lg-hg2 --series 13")(init)
app.command(epilog="Example: bms run bms.toml --check")(run)
app.command(epilog="Example: bms doctor bms.toml")(doctor)
app.command(epilog="Example: bms history bms.toml --out log.csv --cycles cycles.csv")(history)
app.command(epilog="Example: bms acknowledge bms.toml --pack van")(acknowledge)
