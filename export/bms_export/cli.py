"""The `bms-export` command."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperGroup

from bms_bridge.errors import InputError, needs_extra
from bms_export import device
from bms_export.options import ExportCheckError, Limits, Options
from bms_export.tables import print_table
from bms_runtime.commands.errors import CHECK_FAILED, clear_errors, new_app
from bms_runtime.util.wording import printable
from bms_training.threads import one_thread

if TYPE_CHECKING:
    from bms_export.candidates import Trial

_GATE = "The gate: the most that a graph may differ from torch, on average"
_C = "For --target c"
_NO_LEARNER = (
    "In the daemon this cell's SoC is led by the learner, at once or after a charge, and the C has no learner. "
    "Expect it to differ, and to need a tapered full charge every few days. docs/microcontroller.md has figures."
)
_DEFAULT = Limits()


class _BuildsByDefault(TyperGroup):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        named = not args or args[0] in (*self.commands, "--help", "--version")
        return super().parse_args(ctx, args if named else ["build", *args])


app = new_app(
    "Turn training runs into a checked bundle, and look into bundles. With no command, `build` is meant.",
    "bms-export my-run --out my-bundle --precision int8 --target cpu",
    _BuildsByDefault,
)
app.add_typer(device.app)


@app.command(epilog="Examples: bms-export runs/lg-hg2 runs/eod --out my-bundle; bms-export lg-hg2 --target c --out c")
def build(
    runs: Annotated[
        list[Path],
        typer.Argument(metavar="RUN_DIR...", help="Folders of bms-train. For C, also a bundle or a built-in cell."),
    ],
    out: Annotated[Path, typer.Option(help="The folder to write. An older export there is replaced.")],
    precision: Annotated[str, typer.Option(help="auto, fp32, fp16 or int8.")] = "auto",
    target: Annotated[str, typer.Option(help="cpu, tensorrt, or c for a microcontroller.")] = "cpu",
    max_soc_error: Annotated[float, typer.Option(help="In points.", rich_help_panel=_GATE)] = _DEFAULT.soc_points,
    max_eod_error: Annotated[float, typer.Option(help="In per cent.", rich_help_panel=_GATE)] = _DEFAULT.eod_percent,
    max_rul_error: Annotated[float, typer.Option(help="In per cent.", rich_help_panel=_GATE)] = _DEFAULT.rul_percent,
    no_network: Annotated[
        bool, typer.Option("--no-network", help="Leave the SoC network out.", rich_help_panel=_C)
    ] = False,
    series: Annotated[int, typer.Option(min=1, max=65_535, help="Cells in series.", rich_help_panel=_C)] = 1,
    parallel: Annotated[int, typer.Option(min=1, max=65_535, help="Cells in parallel.", rich_help_panel=_C)] = 1,
) -> None:
    """Make a bundle, or C: RUN_DIR... --out DIR, with --precision and --target. Exits with 1 if a check fails."""
    with clear_errors():
        options = Options(precision, target, Limits(max_soc_error, max_eod_error, max_rul_error))
        if target != "c" and (no_network or series > 1 or parallel > 1):
            raise InputError("--no-network, --series and --parallel go with --target c.")
        try:
            if target == "c":
                _build_c(runs, out, options.limits, series, parallel, no_network)
            else:
                _build_bundle(runs, out, options)
        except ExportCheckError as error:
            typer.echo(f"error: {error}", err=True)
            raise typer.Exit(CHECK_FAILED) from error


def _build_bundle(runs: list[Path], out: Path, options: Options) -> None:
    with needs_extra("export", "bms-export"), one_thread():
        import onnxscript  # noqa: F401  (torch would miss it only half-way through)

        from bms_export.writer import export_bundle

        manifest = export_bundle(runs, out, options, _show)
    typer.echo(f"Wrote {out}: {', '.join(manifest.sha256)}", err=True)


def _build_c(runs: list[Path], out: Path, limits: Limits, series: int, parallel: int, no_network: bool) -> None:
    with needs_extra("c", "bms-export --target c"):
        from bms_export.c_target.folder import check_replaceable, export_c, without_network
        from bms_export.c_target.origin import cell_of
    check_replaceable(out)
    cell = cell_of(runs, series, parallel, limits)
    cell = without_network(cell) if no_network else cell
    found = export_c(cell, out, limits.soc_points)
    figures = (f"{found.mean_points:.2g}", f"{found.worst_points:.2g}", f"{limits.soc_points:g} SoC points", "passes")
    row = (printable(cell.profile.name), "yes" if "soc" in cell.networks else "no", *figures)
    print_table(["Cell", "Network", "Mean difference from Python", "Worst", "Limit", "Gate"], [row])
    if not cell.profile.fitted or cell.profile.traits.flat_ocv:
        typer.echo(f"warning: {_NO_LEARNER}", err=True)
    typer.echo(f"Wrote {out}. Next: make -C {out} replay", err=True)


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
