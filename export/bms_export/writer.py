"""Assembling a bundle from training runs."""

from collections.abc import Callable
from pathlib import Path

from bms_bridge import InputError
from bms_export.candidates import Trial
from bms_export.options import ExportCheckError, Options
from bms_runtime.bundle_writer import check_replaceable, write_bundle
from bms_runtime.inference.manifest import PROFILE_FILE, Manifest, model_file, reference_file
from bms_runtime.util.storage import encode
from bms_training.runs import RunFolder


def export_bundle(
    runs: list[Path], out: Path, options: Options | None = None, show: Callable[[list[Trial]], None] | None = None
) -> Manifest:
    """`show` gets what was measured, whether or not a bundle follows."""
    check_replaceable(out, "--out")
    folders = [RunFolder(run) for run in runs]
    profiles = [folder.profile() for folder in folders]
    networks = [f.load() for f, profile in zip(folders, profiles, strict=True) if profile is None or f.has_network()]
    names = [PROFILE_FILE for profile in profiles if profile] + [model_file(card.quantity) for _, card, _ in networks]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"Two runs would both give {twice}. Give one run per network, and one cell.")
    for folder, profile in zip(folders, profiles, strict=True):
        if profile and (verdict := folder.verdict()) and (failure := verdict.failure(profile)):
            raise ExportCheckError(
                f"The fit in {folder.path} fails: {failure}. Look at its report, check the cell's flags, and fit "
                "again with more logs. Nothing was written."
            )
    trials = [Trial(*network, options or Options("fp32")) for network in networks]
    if show:
        show(trials)
    failures = [
        f"The {trial.card.quantity} network in {trial.chosen.precision} {trial.chosen.failure}."
        for trial in trials
        if trial.chosen.failure
    ]
    if failures:
        raise ExportCheckError(" ".join([*failures, "Nothing was written."]))
    files = {PROFILE_FILE: encode(cell)} if (cell := next(filter(None, profiles), None)) else {}
    for trial in sorted(trials, key=lambda trial: trial.card.quantity):
        files[model_file(trial.card.quantity)] = trial.chosen.graph
        files[reference_file(trial.card.quantity)] = trial.reference().dump()
    models = dict(sorted((trial.card.quantity, trial.entry()) for trial in trials))
    return write_bundle(out, files, models)
