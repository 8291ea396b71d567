"""The estimator in C: beside Python and the truth, over a simulated year, on real packs, and its size and speed."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

import numpy as np

from bms_bridge import InputError, Sample, read_log
from bms_export.c_target import program
from bms_export.c_target.folder import export_c, without_network
from bms_export.c_target.gate import difference, without_learner
from bms_hil.bench.firmware import build_firmware
from bms_hil.bench.runner import run_scenario
from bms_hil.bench.scenario import shipped_scenarios
from bms_hil.bench.setup import Options
from bms_hil.experiments.commuting import commuting_week, repeated
from bms_runtime import Cell, Estimator, load_cell
from bms_runtime.commands.save_cell import save_learned
from bms_runtime.util.arrays import Array
from bms_training.data.cells import SOC_CELLS
from bms_training.data.corpus import Run, soc_runs
from bms_training.soc_scoring import in_the_field, score
from common import errors_percent, inside, parser, print_table
from field_replay import Setup, field_packs, replay, soc_error
from speed_beside_progpy import Peer

Table = tuple[list[str], Iterator[list[object]]]
_TIMED = "lg-hg2"
_PACKS = ("scut_fleet", "bmw_i3", "fault_cars")
_VARIANTS = {"with the network": True, "without": False}
_SCRATCH = TemporaryDirectory(prefix="bms-c-")


def _built(cell: Cell) -> Path:
    folder = Path(mkdtemp(dir=_SCRATCH.name))
    export_c(cell, folder, 0.1)
    program.make(folder, "replay")
    return folder


@cache
def _exported(name: str, network: bool) -> tuple[Cell, Path]:
    cell = load_cell(name) if network else without_network(load_cell(name))
    return cell, _built(cell)


def _drives(given: argparse.Namespace, name: str) -> list[tuple[bool, Run]]:
    """Each with whether it ends at the cut-off."""
    runs = soc_runs(given.data, SOC_CELLS[name].dataset, given.role)
    return [(entry.ends_at_cutoff, run) for entry, run in runs if entry.kind == "drive"]


def _band(fields: dict[str, Array]) -> Array:
    return np.array([fields[name] for name in ("soc_lo", "soc", "soc_hi")]).T


def drives(given: argparse.Namespace) -> Table:
    def row(name: str) -> list[object]:
        cell, folder = _exported(name, True)
        clean = [run for _, run in _drives(given, name)]
        cases = (clean, [in_the_field(run, cell.profile.nominal_capacity_ah) for run in clean])
        apart = np.array([difference(folder, Estimator(cell), list(run.samples())) for case in cases for run in case])
        errors = [
            " / ".join(
                f"{100 * score(case, [_band(program.replay(one, run.samples())) for run in case]).error:.2f}"
                for case in cases
            )
            for one in (folder, _exported(name, False)[1])
        ]
        return [f"`{name}`", len(clean), f"{apart[:, 0].mean():.2g}", f"{apart[:, 1].max():.2g}", *errors]

    header = ["Cell", "Drives", "From Python, mean", "Worst", "Error, clean / field", "Without the network"]
    return header, map(row, SOC_CELLS)


def time_to_go(given: argparse.Namespace) -> Table:
    found = []
    for name in SOC_CELLS:
        cell, folder = _exported(name, True)
        for run in (run for ends, run in _drives(given, name) if ends):
            loaded = np.flatnonzero(run.current_a < -0.05 * cell.profile.nominal_capacity_ah)
            start_s, end_s = run.time_s[loaded[[0, -1]]]
            half = run.take(slice(int(loaded[np.searchsorted(run.time_s[loaded], (start_s + end_s) / 2)]) + 1))
            ours = program.replay(folder, half.samples())
            *_, theirs = map(Estimator(cell).step, half.samples())
            names = ("eod_lo_s", "eod_s", "eod_hi_s")
            left_s = np.array([[ours[key][-1] for key in names], [getattr(theirs, key) for key in names]], float)
            found.append((left_s - (end_s - half.time_s[-1])) / (end_s - start_s))
    rows = (
        [name, len(found), errors_percent(end), inside(np.zeros(1), low, high), f"{100 * np.mean(low > 0):.0f} %"]
        for name, (low, end, high) in zip(
            ("C", "Python"), np.reshape(found, (-1, 2, 3)).transpose(1, 2, 0), strict=True
        )
    )
    return ["Time to go, half-way", "Drives", "Error / %", "In band", "Died early"], rows


def year(given: argparse.Namespace) -> Table:
    def row(name: str, variant: str) -> list[object]:
        cell, folder = _exported(name, _VARIANTS[variant])
        week = commuting_week(cell.profile, 10.0, np.random.default_rng(0))
        samples = list(repeated(week, 52))
        fields = program.replay(folder, samples)
        errors = 100 * np.abs(fields["soc"].reshape(52, -1) - week[:, 4].clip(0, 1)).mean(axis=1)
        apart = difference(folder, without_learner(cell), samples)
        capacity = fields["capacity_ah"][-1] / (0.95 * cell.profile.slow_capacity_ah)
        figures = [f"{errors[1]:.2f}", f"{errors[-1]:.2f}", f"{apart.mean_points:.2g}", f"{apart.worst_points:.2g}"]
        return [f"`{name}` {variant}", *figures, f"{capacity:.3f}"]

    header = ["A simulated year", "Error in week 2", "In week 52", "From Python in float64, mean", "Worst"]
    cases = ((_TIMED, "with the network"), (_TIMED, "without"), ("a123-26650", "with the network"))
    return [*header, "Last capacity over the true"], (row(*case) for case in cases)


def packs(given: argparse.Namespace) -> Table:
    def rows() -> Iterator[list[object]]:
        for pack in (pack for pack in field_packs(given.data) if pack.dataset in _PACKS):
            samples = [Sample(*sample) for sample in read_log(given.data / "field" / pack.file)]
            estimator = Estimator(pack.cell())
            for sample in samples[: len(samples) // 2]:
                estimator.step(sample)
            bundle = Path(mkdtemp(dir=_SCRATCH.name))
            try:
                save_learned(estimator, bundle)
            except InputError:
                yield [f"`{pack.name}`", "no cell was learned", "", "", ""]
                continue
            theirs = replay(Setup(given.data, None, False, None), pack)
            cell = load_cell(bundle=bundle, series=pack.series)
            socs = [program.replay(_built(one), samples)["soc"] for one in (cell, without_network(cell))]
            socs += [theirs.soc[:, 1], theirs.counter_soc]
            yield [f"`{pack.name}`", *(f"{100 * soc_error(soc, theirs.bms_soc, theirs.scored):.1f}" for soc in socs)]

    return ["Pack", "C", "C without the network", "Python", "Counter"], rows()


def cost(given: argparse.Namespace) -> Table:
    def row(variant: str) -> list[object]:
        folder = _exported(_TIMED, _VARIANTS[variant])[1]
        build_firmware(folder)
        scenario = folder / "one-hertz.toml"
        scenario.write_text(shipped_scenarios()["firmware-drive"].read_text().replace("step_s = 5", "step_s = 1"))
        figures = run_scenario(scenario, Options(firmware=folder)).figures
        flash, static, state = program.sizes(folder)
        times_s = []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for _, run in _drives(given, _TIMED):
                peer = Peer()
                ours_s = float(program.run(folder, program.as_lines(run.samples()), "--time"))
                times_s.append((ours_s, sum(peer.step_s() for _ in range(100)) / 100))
        ours_s, theirs_s = np.mean(times_s, axis=0)
        stack = figures["stack_bytes"]
        return [
            variant,
            f"{flash / 1000:.1f}",
            f"{(static + state + stack) / 1000:.1f}: {static + state} B and {stack:.0f} B of stack",
            f"{figures['instructions_per_s']:,.0f}",
            f"{figures['most_instructions']:,.0f}",
            f"{1e6 * ours_s:.2f} µs and {1e3 * theirs_s:.1f} ms: {theirs_s / ours_s:,.0f}x",
        ]

    header = ["Cost", "Flash / kB", "RAM / kB", "Instructions a second of data", "Longest sample"]
    return [*header, "On the host, beside ProgPy's UKF"], map(row, _VARIANTS)


PARTS: dict[str, Callable[[argparse.Namespace], Table]] = {
    part.__name__.replace("_", "-"): part for part in (cost, drives, time_to_go, packs, year)
}

if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), help="the tables to print")
    arguments = options.parse_args()
    for part in arguments.only:
        print_table(*PARTS[part](arguments))
        print()
