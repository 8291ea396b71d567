"""Accuracy on real packs and on cell types left out of everything, beside the targets and a plain counter."""

import argparse
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from bms_runtime import InputError
from field_cells import TYPES, cell_type, print_types, type_scores
from field_packs import CHARGES, IN_SERVICE, charge, pack_row, plot_only, print_charges, print_packs
from field_replay import Pack, Setup, field_packs

PARTS = ("packs", "charges", "left-out")


def choose(data: Path, only: list[str]) -> tuple[list[Pack], list[Pack], list[str]]:
    """The packs in service, the single charges and the cell types that `only` names."""
    logs = [pack for pack in field_packs(data) if pack.dataset in (*IN_SERVICE, CHARGES)]
    known = dict.fromkeys([*PARTS, *(name for pack in logs for name in (pack.dataset, pack.name)), *TYPES])
    if unknown := [name for name in only if name not in known]:
        raise InputError(f"--only does not know '{unknown[0]}'. Choose from {', '.join(known)}.")
    named = [pack for pack in logs if pack.dataset in only or pack.name in only]
    packs = [pack for pack in logs if pack.dataset != CHARGES and ("packs" in only or pack in named)]
    charges = [pack for pack in logs if pack.dataset == CHARGES and ("charges" in only or pack in named)]
    return packs, charges, [name for name in TYPES if "left-out" in only or name in only]


def report(setup: Setup, only: list[str], pool: Executor) -> None:
    packs, charges, names = choose(setup.data, only)
    types = [cell_type(setup.data, name) for name in names]
    unscored = [pack for pack in packs if pack.chemistry == "lead-acid"]
    scored = [pack for pack in packs if pack not in unscored]
    # All is queued before any is awaited, so that no worker idles between the tables.
    rows = pool.map(partial(pack_row, setup), scored)
    notes = pool.map(partial(plot_only, setup), unscored)
    charged = pool.map(partial(charge, setup), charges)
    scores = pool.map(partial(type_scores, setup), types)
    given = "given to the estimator, so no independent check" if setup.with_bms_soc else "kept from the estimator"
    print("Errors are in points. The counter has the nominal capacity, so its SoH is always 100 %.")
    if setup.rows:
        print(f"Only the first {setup.rows:,} rows of each log were read, so the targets do not apply.")
    if scored:
        print(f"\nPacks in service, over the second half of their rows. The BMS's SoC is {given}.\n")
        print_packs(rows)
    for note in notes:
        print(f"\n{note}")
    if charges:
        print(f"\nSoH from one logged charge. The BMS's SoC is {'given' if setup.with_bms_soc else 'not given'}.\n")
        print_charges(list(charged))
    if types:
        print("\nSoC of left-out cell types over four hours: clean / joined late with a biased sensor.\n")
        print_types(list(scores))


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"give a whole number from 1, not '{text}'")
    return int(text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds field/, soc/ and more/soc/")
    parser.add_argument("--plots", type=Path, metavar="DIR", help="draw each pack against its BMS into this folder")
    parser.add_argument(
        "--only",
        nargs="+",
        default=list(PARTS),
        metavar="NAME",
        help=f"parts ({', '.join(PARTS)}), data sets, packs such as scut_fleet/bus8, or cell types",
    )
    parser.add_argument("--with-bms-soc", action="store_true", help="let the estimator see each BMS's own SoC")
    parser.add_argument("--jobs", type=positive, default=2, help="worker processes; 2 by default")
    parser.add_argument("--rows", type=positive, help="only the first rows of each log, for a quick trial")
    given = parser.parse_args()
    # A fork would copy locks that the Parquet reader's threads may hold.
    pool = ProcessPoolExecutor(given.jobs, get_context("spawn"))
    try:
        if given.plots:
            given.plots.mkdir(parents=True, exist_ok=True)
        report(Setup(given.data, given.plots, given.with_bms_soc, given.rows), given.only, pool)
    except (InputError, OSError) as error:
        parser.error(str(error))
    finally:
        pool.shutdown(cancel_futures=True)


if __name__ == "__main__":
    main()
