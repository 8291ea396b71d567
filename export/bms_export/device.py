"""Looking into bundles on the device. Nothing here needs torch or onnx."""

from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from bms_bridge import InputError, read_log
from bms_export.tables import print_table
from bms_export.timing import latencies_s
from bms_runtime import Estimator, load_cell
from bms_runtime.commands.errors import CHECK_FAILED, clear_errors
from bms_runtime.inference.backends import BACKENDS, Backend
from bms_runtime.inference.backends.ort import onnxruntime
from bms_runtime.inference.bundle import read_manifest
from bms_runtime.inference.manifest import MANIFEST_FILE, model_file
from bms_runtime.inference.network import OnnxNetwork
from bms_runtime.loading import load_bundle, load_profile
from bms_runtime.util.storage import encode
from bms_runtime.util.wording import printable

app = typer.Typer()
Folder = Annotated[Path, typer.Argument(metavar="BUNDLE_DIR", help="A folder from bms-export.")]
BackendFlag = Annotated[str, typer.Option(help=f"One of {', '.join(BACKENDS)}.")]
_COMPARED = {"soc": ("SoC points", False), "eod_s": ("% of EoD", True), "rul_cycles": ("% of RUL", True)}


@app.command(epilog="Example: bms-export inspect my-bundle")
def inspect(
    bundle: Folder, as_json: Annotated[bool, typer.Option("--json", help="Print its manifest.")] = False
) -> None:
    """Show a bundle's cell and networks, with their precisions, valid ranges and errors."""
    with clear_errors():
        manifest, profile = read_manifest(bundle), load_profile(bundle)
        if as_json:
            return typer.echo(encode(manifest).decode(), nl=False)
        lines = ["cell: none; give one beside this bundle"]
        if profile:
            ratings = f"{profile.nominal_capacity_ah:g} Ah, {profile.cutoff_v:g} to {profile.full_v:g} V"
            lines = [f"cell: {profile.name}, {profile.chemistry}, {ratings}"]
        for name, entry in manifest.models.items():
            card, size_kb = entry.card, (bundle / model_file(name)).stat().st_size / 1000
            ranges = (f"{key} {low:.3g} to {high:.4g}" for key, (low, high) in card.training_ranges.items())
            lines += [
                f"{name}: {card.architecture}, {entry.precision} for {entry.target}, {size_kb:.0f} kB",
                *(f"  against torch: {cost:g} {unit}" for unit, cost in entry.cost.items()),
                f"  valid for: {', '.join(ranges)}",
                *(
                    f"  {role} errors: {', '.join(f'{key} {value:.3g}' for key, value in errors.items())}"
                    for role, errors in (("test", card.test_errors), ("validation", card.validation_errors))
                    if errors
                ),
                *([f"  note: {card.note}"] if card.note else []),
                f"  data: {card.credit}",
            ]
        typer.echo("\n".join(map(printable, lines)))


@app.command(epilog="Example: bms-export verify my-bundle --backend tensorrt")
def verify(bundle: Folder, backend: BackendFlag = "cpu") -> None:
    """Check a bundle's hashes and reference outputs on this machine, building any engines. Exits with 1 if it fails."""
    with clear_errors():
        chosen = Backend(backend)
        onnxruntime()  # A machine that cannot run it is no fault of the bundle.
        if not (bundle / MANIFEST_FILE).exists():
            raise InputError(f"{bundle} has no {MANIFEST_FILE}. Give a folder that bms-export wrote.")
    try:
        networks = _on(bundle, chosen)
    except InputError as error:
        typer.echo(f"error: {printable(str(error))}", err=True)
        raise typer.Exit(CHECK_FAILED) from error
    rows = [
        (name, one.backend, f"within {one.reference_excess():.0%} of the tolerance" if one.reference else "none")
        for name, one in networks.items()
    ]
    print_table(["Network", "Back end", "Reference outputs"], rows)
    typer.echo(f"{bundle} is sound.")


@app.command(epilog="Example: bms-export benchmark my-bundle")
def benchmark(bundle: Folder, backend: BackendFlag = "cpu") -> None:
    """Time one inference of each network on this machine, on one thread."""
    with clear_errors():
        networks, models = _on(bundle, Backend(backend)), read_manifest(bundle).models
        calls = {
            name: partial(one.outputs, one.reference.examples()[0]) for name, one in networks.items() if one.reference
        }
        if not calls:
            raise InputError(f"{bundle} holds no network with reference inputs, so there is nothing to time.")
        rows = [
            (name, models[name].precision, networks[name].backend, f"{1000 * latency_s:.3f}")
            for name, latency_s in zip(calls, latencies_s(list(calls.values())), strict=True)
        ]
        print_table(["Network", "Precision", "Back end", "Latency / ms"], rows)


@app.command(epilog="Example: bms-export compare old-bundle new-bundle --log drive.bdf.csv")
def compare(
    first: Folder,
    second: Folder,
    log: Annotated[Path | None, typer.Option(help="Also replay this log of one cell through both.")] = None,
    cell: Annotated[str | None, typer.Option(help="A built-in cell, for bundles that have none.")] = None,
) -> None:
    """Show how far two bundles differ: on their reference inputs, and with --log in what a user would be told."""
    with clear_errors():
        folders = (first, second)
        bundles, models = [load_bundle(one) for one in folders], [read_manifest(one).models for one in folders]
        rows = []
        for name in sorted({*models[0], *models[1]}):
            kinds = [f"{own[name].card.architecture} {own[name].precision}" if name in own else "-" for own in models]
            rows.append((name, *kinds, _difference(*(bundle.networks.get(name) for bundle in bundles))))
        print_table(["Network", "First", "Second", "Largest difference in raw outputs"], rows)
        profiles = [encode(bundle.profile) for bundle in bundles]
        typer.echo(f"The cell profiles {'are the same' if profiles[0] == profiles[1] else 'differ'}.")
        if log:
            own = [None if bundle.profile else cell for bundle in bundles]
            estimators = [Estimator(load_cell(name, bundle=folder)) for name, folder in zip(own, folders, strict=True)]
            print_table(["Estimate", "Mean difference", "Largest", "Unit"], _replayed(estimators, log))


def _on(folder: Path, backend: Backend) -> dict[str, OnnxNetwork]:
    return {name: network.on(backend) for name, network in load_bundle(folder).networks.items()}


def _difference(one: OnnxNetwork | None, other: OnnxNetwork | None) -> str:
    if one is None or other is None:
        return "-"
    examples = [example for side in (one, other) if side.reference for example in side.reference.examples()]
    if one.input_shapes != other.input_shapes or not examples:
        return "no inputs in common"
    pairs = [pair for example in examples for pair in zip(one.outputs(example), other.outputs(example), strict=False)]
    if any(a.shape != b.shape for a, b in pairs):
        return "outputs of other shapes"
    return f"{max(np.abs(a - b).max() for a, b in pairs):.3g}"


def _replayed(estimators: list[Estimator], log: Path) -> list[tuple[str, ...]]:
    steps = ([one.step(sample) for one in estimators] for sample in read_log(log))
    table = np.array([[[getattr(side, name) for side in step] for name in _COMPARED] for step in steps], float)
    rows: list[tuple[str, ...]] = []
    for at, (name, (unit, relative)) in enumerate(_COMPARED.items()):
        first, second = table[np.isfinite(table[:, at]).all(axis=1), at].T
        if len(first):
            gaps = 100 * np.abs(first - second) / (max(first.mean(), 1e-9) if relative else 1)
            rows.append((name, f"{gaps.mean():.3g}", f"{gaps.max():.3g}", unit))
    return rows
