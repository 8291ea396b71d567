"""The run folder of a fit: which may be used, and how its results get there."""

from collections.abc import Iterable

from matplotlib.figure import Figure

from bms_bridge import InputError
from bms_runtime.cell.profile import CellProfile
from bms_runtime.inference.manifest import PROFILE_FILE
from bms_runtime.util.storage import write_atomically
from bms_training.fitting.verdict import Verdict
from bms_training.runs import VERDICT_FILE, RunFolder

REPORT_FILE = "report.txt"
PLOT_FILE = "report.png"
_RESULTS = {VERDICT_FILE, REPORT_FILE, PLOT_FILE, PROFILE_FILE}


def check_folder(folder: RunFolder, with_network: bool | None = None) -> None:
    """It may be empty or hold a fit of the same kind. `with_network` is None while the kind is not known."""
    out = folder.path
    held = {path.name.removesuffix(".partial") for path in out.iterdir()} if out.exists() else set()
    if folder.has_network():
        if with_network is False:
            raise InputError(f"{out} holds a run with other settings, and a network. Choose a new --out.")
    elif held and (with_network or VERDICT_FILE not in held or not held <= _RESULTS):
        raise InputError(f"{out} holds other files. Choose a new or empty folder for --out.")


def save_results(
    folder: RunFolder, profile: CellProfile, verdict: Verdict, lines: list[str], notes: Iterable[str], plot: Figure
) -> str:
    """Return the report. The profile goes last, so that it is never there without the verdict on it."""
    parts = ["\n".join(lines), verdict.text(profile), "\n".join(f"Note: {note}." for note in notes)]
    text = "\n\n".join(filter(None, parts))
    (folder.path / PROFILE_FILE).unlink(missing_ok=True)
    folder.save_verdict(verdict)
    write_atomically(folder.path / REPORT_FILE, (text + "\n").encode())
    plot.savefig(folder.path / PLOT_FILE, dpi=90)
    folder.save_profile(profile)
    return text


def profile_lines(profile: CellProfile, capacity_source: str) -> list[str]:
    """How every report begins."""
    return [
        f"Capacity     {profile.slow_capacity_ah:.4g} Ah, {capacity_source}",
        f"Limits       {profile.cutoff_v:g} to {profile.full_v:g} V",
        f"Resistance   {1000 * profile.circuit.pulse_v_per_c / profile.nominal_capacity_ah:.3g} mOhm at 25 degC",
    ]
