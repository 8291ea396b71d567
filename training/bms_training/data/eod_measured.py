"""The laboratory's discharges for the live end-of-discharge network: whole lives and drives."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from bms_runtime.cell.cell import Cell
from bms_training.data.cells import CELLS
from bms_training.data.corpus import Run, discharge_logs, soc_rows
from bms_training.data.discharges import POWER_CONTROLLED, TrueDischarge, continued_plan, find_discharges, whole_drive
from bms_training.data.eod import Ending, as_generic, snapshots, with_cutoff
from bms_training.data.examples import Examples
from bms_training.data.splits import Role

_PIECE_ROWS, _PIECES_PER_LOG = 8000, 3
_THINNED_S = 110.0
_MOST_ROWS, _MOST_DRIVES = 150_000, 50  # Of a log and of a cell, at full effort.
_MEDLEYS = ("Mixed", "Cycle")  # Drives that string unlike profiles together.


def _endings(
    run: Run, found: list[TrueDischarge], cutoff_v: float, one_load: bool = False, as_power: bool = False
) -> list[Ending]:
    return [Ending(one.start_s, one.end_s, cutoff_v, continued_plan(run, [one], as_power), one_load) for one in found]


def _thinned(log: Run) -> Run:
    """Charges and rests are logged finely and teach little. A row that is kept stands for the charge since the last."""
    step_s = np.diff(log.time_s, prepend=log.time_s[0], append=np.inf)
    jumps = np.abs(np.diff(log.current_a, prepend=0, append=0)) > 0.1
    edges = (step_s > _THINNED_S) | jumps
    kept = (np.diff(log.time_s // _THINNED_S, prepend=-1) > 0) | (log.current_a < -0.05) | edges[1:] | edges[:-1]
    thinned, moved_ah = log.take(kept), np.diff(log.charge_ah()[kept])
    return replace(thinned, current_a=np.r_[thinned.current_a[0], moved_ah * 3600 / np.diff(thinned.time_s)])


def life_snapshots(
    data: Path, role: Role, cells: dict[str, Cell], passes: int, effort: float, rng: np.random.Generator
) -> Iterator[Examples]:
    """Under the cell's own profile and cut-off first, and then under others."""
    by_dataset = {source.dataset: cells[name] for name, source in CELLS.items()}
    for row, log in discharge_logs(data, role):
        own = by_dataset.get(row.dataset, cells["nasa-18650"])
        log = _thinned(log)
        log = log.take(slice(round(_MOST_ROWS * effort) + 400))
        for turn in range(passes):
            cell = _as_chosen(own, cells, rng) if turn else own
            # Later passes meet the cell part-way through its life, with nothing learned.
            pieces = np.array_split(np.arange(len(log.time_s)), 1 + (turn > 0) * (1 + len(log.time_s) // _PIECE_ROWS))
            for piece in rng.permutation(len(pieces))[:_PIECES_PER_LOG]:
                cutoff_v = max(row.v_cutoff, rng.choice([2.0, 2.5, 2.7, 2.7, 3.0, 3.2]) if turn else 2.7)
                part = log.take(pieces[piece])
                part = replace(part, temperature_c=part.temperature_c + (np.nan if turn and rng.random() < 0.2 else 0))
                endings = _endings(part, find_discharges(part, row.nominal_capacity_ah, cutoff_v), cutoff_v, True)
                yield from snapshots(with_cutoff(cell, cutoff_v), part, endings, 4 if row.cycles > 500 else 6, rng)


def drive_snapshots(
    data: Path, role: Role, cells: dict[str, Cell], passes: int, effort: float, rng: np.random.Generator
) -> Iterator[Examples]:
    """Few drives end at their cut-off, but each crosses any higher one."""
    for name, source in CELLS.items():
        own = cells[name]
        nominal_ah, limit_v = own.profile.nominal_capacity_ah, own.profile.cutoff_v
        as_power = source.dataset in POWER_CONTROLLED
        rows = [row for row in soc_rows(data, source.dataset, role) if row.kind == "drive"]
        for row in rows[: math.ceil(_MOST_DRIVES * effort)]:
            drive = Run.read(data / "soc" / row.file)
            drive = drive.take(slice(-round(_MOST_ROWS * effort) - 1500, None))
            # Medleys far outnumber steady drives, and would teach that every load is about to change.
            each = 8 if any(word in row.file for word in _MEDLEYS) else 24
            for turn in range(passes * (3 if row.ends_at_cutoff else 1)):
                late = rng.uniform(-0.7, 0.5) if turn else 0
                run = drive.take(slice(max(int(late * len(drive.time_s)), 0), None))
                cell, endings = _as_chosen(own, cells, rng) if turn else own, []
                if row.ends_at_cutoff:
                    endings = _endings(run, [whole_drive(run, nominal_ah)], limit_v, as_power=as_power) * 4
                for cutoff_v in max(limit_v, run.voltage_v.min()) + np.maximum(rng.uniform(-0.05, 0.4, 4), 0):
                    # Near its own cut-off, a cell may have met it in a peak that the log's averaging hides.
                    if not row.ends_at_cutoff or cutoff_v > limit_v + 0.35:
                        endings += _endings(
                            run, find_discharges(run, nominal_ah, cutoff_v)[:1], cutoff_v, as_power=as_power
                        )
                yield from snapshots(with_cutoff(cell, limit_v), run, endings, each, rng)


def _as_chosen(own: Cell, cells: dict[str, Cell], rng: np.random.Generator) -> Cell:
    if rng.random() < 0.6:
        return own
    # A user may take any sloping cell for NMC, but not one with a plateau.
    named_rightly = own.profile.traits.flat_ocv or rng.random() < 0.6
    return as_generic(own, own.profile.chemistry if named_rightly else "nmc", cells)
