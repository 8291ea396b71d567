"""`bms-train fit`: a profile and a SoC network from a user's own logs."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bms_bridge import InputError, LogOptions
from bms_runtime.cell.cell import Cell
from bms_runtime.cell.profile import CellProfile
from bms_runtime.inference.manifest import ModelCard
from bms_runtime.util.storage import write_atomically
from bms_training.calibration import calibrate
from bms_training.circuit_fit import fit_circuit
from bms_training.data.corpus import Run
from bms_training.data.examples import Examples, draw
from bms_training.data.soc_measured import measured_examples
from bms_training.fitting.holdout import recent, split
from bms_training.fitting.labels import Labelled, Labels, label
from bms_training.fitting.report import Report, evaluate
from bms_training.fitting.stretches import Stretch, read_stretches
from bms_training.loop import Stage, train
from bms_training.models.base import Network
from bms_training.recipes.soc import CHECK_EXAMPLES, begin_from, fine_tuning, window_of
from bms_training.recipes.soc_cell import cell_card, cell_examples
from bms_training.runs import RunConfig, RunFolder
from bms_training.soc_trust import TorchRunner, estimator_band_scale

REPORT_FILE, PLOT_FILE = "report.txt", "report.png"
_STAGES = [Stage("trial", 2500, 1.5e-3), Stage("final", 2500, 1.5e-3)]
_BAND_SCALES = (1.0, 3.0)  # A few held-out runs may widen the band, but are no reason to narrow it.
_PLACED_WIDENING = 4.0
_VARIED_V = 0.05
_CREDIT = "Fitted to the user's own logs."


@dataclass(frozen=True)
class FitJob:
    """`start` is the cell as it is known without a fit."""

    logs: list[Path]
    start: Cell
    cutoff_v: float | None
    base: Path
    seed: int = 0
    effort: float = 1.0
    options: LogOptions | None = None


def fit(job: FitJob, out: Path, say: Callable[[str], None]) -> str:
    """Return the report. A trial fit is judged on runs that it never saw; the one that is kept learns from all."""
    labels = _labels(job)
    others, folder = recent(labels), RunFolder(out)
    learned, held_out = split(others)
    if not folder.has_network() and out.exists() and any(out.iterdir()):
        raise InputError(f"{out} holds other files. Choose a new or empty folder for --out.")
    plan = replace(fine_tuning(_STAGES, 20_000, job.seed), source=_digest(labels, others)).scaled(job.effort)

    say(f"Trial fit on {len(learned) + 1} runs, with {len(held_out)} held out")
    model, config = begin_from(job.base, folder, plan)
    profile, card, check = _fit_once(model, config, config.stages[0], labels, learned, folder)
    runs = {f"{part.log.name} at {part.run.time_s[0]:.0f} s": part.run for part in held_out}
    fitted = Cell(profile, {"soc": TorchRunner(model, card, check)})
    report = evaluate(fitted, Cell(job.start.profile, job.start.networks), runs, out / PLOT_FILE)
    unseen = measured_examples(profile, list(runs.values()), 2000, window_of(config), np.random.default_rng(0), False)
    calibrate(model, unseen, symmetric=True)
    band_scale = model.head.band_scale.clamp_(*_BAND_SCALES)
    estimator_scale = estimator_band_scale(fitted, list(runs.values()))
    # The trial cannot see an error of the labels themselves.
    estimator_scale *= 1 + _PLACED_WIDENING * sum(part.anchor == "voltage" for part in others) / len(others)

    say("Final fit on all runs")
    model, config = begin_from(job.base, folder, plan)
    profile, card, check = _fit_once(model, config, config.stages[1], labels, others, folder)
    model.head.band_scale.copy_(band_scale)
    clean, field = next(iter(report.scores.values()))
    errors = {"held_out_mae": clean.error, "held_out_field_mae": field.error, "held_out_band_coverage": clean.in_band}
    text = _text(profile, card, labels, others, list(runs), report)
    folder.save_profile(profile)
    write_atomically(out / REPORT_FILE, (text + "\n").encode())
    folder.finish(model, replace(card, test_errors=errors, estimator_band_scale=estimator_scale), check)
    return text


def _labels(job: FitJob) -> Labels:
    cell = job.start
    stretches = [
        part for log in job.logs for part in read_stretches(log, cell.profile, cell.series, cell.parallel, job.options)
    ]
    firsts: dict[bytes, Stretch] = {}
    for stretch in (stretch for stretch in stretches if np.ptp(stretch.run.voltage_v) > _VARIED_V):
        first = firsts.setdefault(stretch.run.voltage_v.tobytes(), stretch)
        if first is not stretch:
            raise InputError(
                f"{first.log} and {stretch.log} hold the same samples, so the fit would be tested on what it "
                "learned. Give each log once."
            )
    return label(stretches, cell.profile, job.cutoff_v)


def _digest(labels: Labels, others: list[Labelled]) -> str:
    profile = labels.profile
    digest = hashlib.sha256(f"{profile.chemistry} {profile.nominal_capacity_ah} {profile.cutoff_v}".encode())
    for run in (part.run for part in (labels.reference, *others)):
        digest.update(np.array([run.time_s, run.voltage_v, run.current_a, run.temperature_c]).tobytes())
    return digest.hexdigest()[:16]


def _fit_once(
    model: Network, config: RunConfig, stage: Stage, labels: Labels, others: list[Labelled], folder: RunFolder
) -> tuple[CellProfile, ModelCard, Examples]:
    runs: list[Run] = [part.run for part in (labels.reference, *others)]
    circuit = fit_circuit(runs, labels.curve, labels.profile.nominal_capacity_ah)
    profile = replace(labels.profile, name=f"fitted {labels.profile.chemistry}", circuit=circuit, credit=_CREDIT)
    rng = np.random.default_rng(config.seed)
    examples = folder.examples(
        stage.name, lambda: cell_examples(profile, runs, config.examples, window_of(config), rng)
    )
    # There are too few runs to spare one for choosing a checkpoint, so this only guards against divergence.
    sample = draw(examples, 4 * CHECK_EXAMPLES, np.random.default_rng(config.seed))
    train(model, stage, examples, sample, config.seed, folder.path)
    card = cell_card(config, profile, runs)
    return profile, card, draw(sample, CHECK_EXAMPLES, np.random.default_rng(config.seed))


def _text(
    profile: CellProfile, card: ModelCard, labels: Labels, others: list[Labelled], held_out: list[str], report: Report
) -> str:
    coldest_c, warmest_c = card.training_ranges["measured_temperature_c"]
    placed = sum(part.anchor == "voltage" for part in others)
    notes = list(labels.notes)
    if placed:
        notes.append(f"{placed} runs have no full point and were placed by their voltage, so may be a few points off")
    if len(others) < len(labels.others):
        notes.append(f"only the latest {len(others)} of {len(labels.others)} runs were used")
    (after, _), _, (before, _) = report.scores.values()
    if after.error > before.error + 0.005:
        notes.append("the fit did worse than none on the held-out runs; record more drives before relying on it")
    lines = [
        f"Capacity     {profile.slow_capacity_ah:.4g} Ah, from {labels.reference.log.name}",
        f"Limits       {profile.cutoff_v:g} to {profile.full_v:g} V",
        f"Resistance   {1000 * profile.circuit.pulse_v_per_c / profile.nominal_capacity_ah:.3g} mOhm at 25 degC",
        f"Circuit      {1000 * profile.circuit.error_v:.0f} mV off under light load",
        f"Trusted      from {coldest_c:.0f} to {warmest_c:.0f} degC; beyond that the band widens",
        f"Runs         {len(others) + 1}; held out of the trial fit: {', '.join(held_out)}",
        "",
        report.text(),
    ]
    return "\n".join(lines + [""] * bool(notes) + [f"Note: {note}." for note in notes])
