"""A fit to logs that go from full to empty, so that their SoC can be labelled: a profile, and a SoC network."""

import hashlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bms_bridge import InputError
from bms_runtime.cell.cell import Cell
from bms_runtime.cell.profile import CellProfile
from bms_runtime.inference.manifest import ModelCard
from bms_training.calibration import calibrate
from bms_training.circuit_fit import fit_circuit
from bms_training.data.corpus import Run
from bms_training.data.examples import Examples, draw
from bms_training.data.soc_measured import measured_examples
from bms_training.fitting.folder import check_folder, profile_lines, save_results
from bms_training.fitting.holdout import recent, split
from bms_training.fitting.job import FitJob
from bms_training.fitting.labels import WHAT_TO_RECORD, Labelled, Labels, label
from bms_training.fitting.report import Report, evaluate
from bms_training.fitting.stretches import Stretch
from bms_training.loop import Stage, train
from bms_training.models.base import Network
from bms_training.recipes.soc import CHECK_EXAMPLES, begin_from, fine_tuning, window_of
from bms_training.recipes.soc_cell import cell_card, cell_examples
from bms_training.runs import RunConfig, RunFolder
from bms_training.soc_trust import TorchRunner, estimator_band_scale

_STAGES = [Stage("trial", 2500, 1.5e-3), Stage("final", 2500, 1.5e-3)]
_BAND_SCALES = (1.0, 3.0)  # A few held-out runs may widen the band, but are no reason to narrow it.
_PLACED_WIDENING = 4.0
_SAME_FULL_V = 0.03
_LEAST_COUNTED_SHARE = 0.1  # Of the charge moved. Under it, the rest of the logs has more to teach.
_CREDIT = "Fitted to the user's own logs."


def laboratory_labels(job: FitJob, stretches: list[Stretch]) -> Labels:
    """Raise InputError, with what is missing, where the logs do not support this kind of fit."""
    start = job.start.profile
    if job.curve_log and not job.start.full_given:  # Its full is rounded up, so a full cell may rest well under it.
        start = replace(start, full_v=min(start.full_v, start.circuit.ocv_at_v(1.0)))
    labels = label(stretches, start, job.cutoff_v)
    split(recent(labels))  # It raises if nothing could be held out.
    counted = [part.run for part in (labels.reference, *labels.others) if part.anchor == "full"]
    share = _moved_ah(counted) / _moved_ah([stretch.run for stretch in stretches])
    if share < _LEAST_COUNTED_SHARE:
        raise InputError(f"Only {share:.0%} of the charge moved can be counted from a full point. {WHAT_TO_RECORD}")
    if not job.start.full_given:
        return labels
    if abs(labels.profile.full_v - start.full_v) > _SAME_FULL_V and not start.traits.full_knee:
        raise InputError(f"They are full at {labels.profile.full_v:g} V, not at {start.full_v:g} V. Leave out --full.")
    return replace(labels, profile=replace(labels.profile, full_v=start.full_v))


def fit_laboratory(job: FitJob, labels: Labels, folder: RunFolder, say: Callable[[str], None]) -> str:
    """Return the report. A trial fit is judged on runs that it never saw; the one that is kept learns from all."""
    with_network = labels.profile.traits.network_class is not None
    check_folder(folder, with_network)
    others = recent(labels)
    learned, held_out = split(others)
    runs = {f"{part.log.name} at {part.run.time_s[0]:.0f} s": part.run for part in held_out}
    rival = replace(job.start, series=1, parallel=1)
    say(f"Trial fit on {len(learned) + 1} runs, with {len(held_out)} held out")
    if not with_network:
        report = evaluate(Cell(_profile(labels, learned), {}), rival, runs)
        say("Final fit on all runs")
        return _save(folder, _profile(labels, others), None, labels, others, list(runs), report)

    plan = replace(fine_tuning(_STAGES, 20_000, job.seed), source=_digest(labels, others)).scaled(job.effort)
    model, config = begin_from(job.base, folder, plan)
    profile, card, check = _fit_once(model, config, config.stages[0], labels, learned, folder)
    fitted = Cell(profile, {"soc": TorchRunner(model, card, check)})
    report = evaluate(fitted, rival, runs)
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
    text = _save(folder, profile, card, labels, others, list(runs), report)
    folder.finish(model, replace(card, test_errors=errors, estimator_band_scale=estimator_scale), check)
    return text


def _moved_ah(runs: list[Run]) -> float:
    return sum(float(np.abs(np.diff(run.charge_ah())).sum()) for run in runs)


def _digest(labels: Labels, others: list[Labelled]) -> str:
    profile = labels.profile
    digest = hashlib.sha256(f"{profile.chemistry} {profile.nominal_capacity_ah} {profile.cutoff_v}".encode())
    for run in (part.run for part in (labels.reference, *others)):
        digest.update(np.array([run.time_s, run.voltage_v, run.current_a, run.temperature_c]).tobytes())
    return digest.hexdigest()[:16]


def _profile(labels: Labels, others: list[Labelled]) -> CellProfile:
    runs = [part.run for part in (labels.reference, *others)]
    circuit = fit_circuit(runs, labels.curve, labels.profile.nominal_capacity_ah)
    return replace(labels.profile, name=f"fitted {labels.profile.chemistry}", circuit=circuit, credit=_CREDIT)


def _fit_once(
    model: Network, config: RunConfig, stage: Stage, labels: Labels, others: list[Labelled], folder: RunFolder
) -> tuple[CellProfile, ModelCard, Examples]:
    runs: list[Run] = [part.run for part in (labels.reference, *others)]
    profile = _profile(labels, others)
    rng = np.random.default_rng(config.seed)
    examples = folder.examples(
        stage.name, lambda: cell_examples(profile, runs, config.examples, window_of(config), rng)
    )
    # There are too few runs to spare one for choosing a checkpoint, so this only guards against divergence.
    sample = draw(examples, 4 * CHECK_EXAMPLES, np.random.default_rng(config.seed))
    train(model, stage, examples, sample, config.seed, folder.path)
    card = cell_card(config, profile, runs)
    return profile, card, draw(sample, CHECK_EXAMPLES, np.random.default_rng(config.seed))


def _save(
    folder: RunFolder,
    profile: CellProfile,
    card: ModelCard | None,
    labels: Labels,
    others: list[Labelled],
    held_out: list[str],
    report: Report,
) -> str:
    placed = sum(part.anchor == "voltage" for part in others)
    notes = list(labels.notes)
    if placed:
        notes.append(f"{placed} runs have no full point and were placed by their voltage, so may be a few points off")
    if len(others) < len(labels.others):
        notes.append(f"only the latest {len(others)} of {len(labels.others)} runs were used")
    lines = profile_lines(profile, f"from {labels.reference.log.name}")
    lines.append(f"Circuit      {1000 * profile.circuit.error_v:.0f} mV off under light load")
    if card:
        coldest_c, warmest_c = card.training_ranges["measured_temperature_c"]
        lines.append(f"Trusted      from {coldest_c:.0f} to {warmest_c:.0f} degC; beyond that the band widens")
    else:
        notes.append(f"chemistry '{profile.chemistry}' has no SoC network, so the filter works alone")
    lines += [f"Runs         {len(others) + 1}; held out of the trial fit: {', '.join(held_out)}", "", report.text()]
    return save_results(folder, profile, report.verdict(), lines, notes, report.plot)
