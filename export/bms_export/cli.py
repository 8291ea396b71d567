"""The `bms-export` command."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperGroup

from bms_bridge.errors import needs_extra
from bms_export import device
from bms_export.options import Limits, Options
from bms_export.tables import print_table
from bms_runtime.commands.errors import CHECK_FAILED, clear_errors, new_app

if TYPE_CHECKING:
    from bms_export.candidates import Trial

_GATE = "The gate: the most that a graph may differ from torch, on average"
_DEFAULT = Limits()


class _BuildsByDefault(TyperGroup):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        named = not args or args[0] in (*self.commands, "--help")
        return super().parse_args(ctx, args if named else ["build", *args])


app = new_app(
    "Turn training runs into a checked bundle, and look into bundles. With no command, `build` is meant.",
    "bms-export my-run --out my-bundle --precision int8 --target cpu",
)
app.add_typer(device.app)


@app.callback(cls=_BuildsByDefault)
def main() -> None:
    pass


@app.command(epilog="Example: bms-export runs/lg-hg2 runs/eod --out my-bundle")
def build(
    runs: Annotated[list[Path], typer.Argument(metavar="RUN_DIR...", help="Folders written by bms-train.")],
    out: Annotated[Path, typer.Option(help="The bundle folder. An older bundle there is replaced.")],
    precision: Annotated[str, typer.Option(help="auto, fp32, fp16 or int8.")] = "auto",
    target: Annotated[str, typer.Option(help="cpu or tensorrt.")] = "cpu",
    max_soc_error: Annotated[float, typer.Option(help="In points.", rich_help_panel=_GATE)] = _DEFAULT.soc_points,
    max_eod_error: Annotated[float, typer.Option(help="In per cent.", rich_help_panel=_GATE)] = _DEFAULT.eod_percent,
    max_rul_error: Annotated[float, typer.Option(help="In per cent.", rich_help_panel=_GATE)] = _DEFAULT.rul_percent,
) -> None:
    """Make a bundle: RUN_DIR... --out DIR, with --precision and --target. Exits with 1 if a fit or network fails."""
    with clear_errors():
        options = Options(precision, target, Limits(max_soc_error, max_eod_error, max_rul_error))
        with needs_extra("export", "bms-export"):
            import onnxscript  # noqa: F401  (torch would miss it only half-way through)

            from bms_export.writer import ExportCheckError, export_bundle
        try:
            manifest = export_bundle(runs, out, options, _show)
        except ExportCheckError as error:
            typer.echo(f"error: {error}", err=True)
            raise typer.Exit(CHECK_FAILED) from error
    typer.echo(f"Wrote {out}: {', '.join(manifest.sha256)}", err=True)


def _show(trials: list["Trial"]) -> None:
    rows = [
        (
            *(trial.card.quantity, one.precision, f"{len(one.graph) / 1000:.0f}", f"{1000 * one.latency_s:.3f}"),
            *(f"{one.cost.mean:.2g}", f"{one.cost.worst:.2g}", f"{trial.limit.most:g} {trial.limit.unit}"),
            "; ".join(
                filter(None, ["FAILS" if one.failure else "chosen" if one is trial.chosen else "passes", one.note])
            ),
        )
        for trial in trials
        for one in trial.candidates
    ]
    print_table(["Network", "Precision", "Size / kB", "CPU / ms", "Mean error", "Worst", "Limit", "Gate"], rows)
