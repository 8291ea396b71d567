"""The `bms-export` command."""

from pathlib import Path
from typing import Annotated

import typer

from bms_bridge.errors import needs_extra
from bms_runtime.commands.errors import CHECK_FAILED, clear_errors, new_app

app = new_app("Turn training runs into a bundle.")


@app.command(epilog="Example: bms-export runs/lg-hg2 runs/eod --out my-bundle", no_args_is_help=True)
def export(
    runs: Annotated[list[Path], typer.Argument(metavar="RUN_DIR...", help="Folders written by bms-train.")],
    out: Annotated[Path, typer.Option(help="The bundle folder. An older bundle there is replaced.")],
) -> None:
    """Turn training runs into a bundle, checking each ONNX network against torch on held-out inputs."""
    with clear_errors():
        with needs_extra("export", "bms-export"):
            import onnxscript  # noqa: F401  (torch would miss it only half-way through)

            from bms_export.writer import ExportCheckError, export_bundle
        try:
            manifest = export_bundle(runs, out)
        except ExportCheckError as error:
            typer.echo(f"error: {error}", err=True)
            raise typer.Exit(CHECK_FAILED) from error
    for quantity, entry in manifest.models.items():
        typer.echo(f"{quantity}: {entry.card.architecture}, within {entry.max_difference_from_torch:.1e} of torch")
    typer.echo(f"Wrote {out}: {', '.join(manifest.sha256)}")
