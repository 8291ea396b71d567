"""`bms fleet`."""

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bms_bridge import InputError
from bms_runtime.commands.errors import CHECK_FAILED, clear_errors, warn
from bms_runtime.commands.files import check_outputs
from bms_runtime.util.wording import banded, percent, printable, some_of

if TYPE_CHECKING:
    from bms_runtime.fleet.job import Job, Outcome

_SHOWN = 10


def fleet(
    packs: Annotated[Path, typer.Argument(metavar="PACKS.csv", help="A row per log: file, pack, and its cell.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the rows and the report. What it has is not redone.")],
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Dask's. Default: a local one.")] = None,
    workers: Annotated[int | None, typer.Option(help="Of the local cluster. Default: one per core.")] = None,
    every: Annotated[float, typer.Option(help="Write at most one row per this many seconds.")] = 0.0,
    use_bms_soc: Annotated[
        bool, typer.Option("--bms-soc/--no-bms-soc", help="Use a BMS's own SoC as weak evidence.")
    ] = True,
) -> None:
    """Replay the logs of many packs side by side, and rank the packs by alarms and health."""
    from bms_runtime.fleet import report
    from bms_runtime.fleet.job import RECORDS, Job, earlier_outcome
    from bms_runtime.fleet.manifest import read_manifest

    with clear_errors():
        if not 0 <= every < math.inf:
            raise InputError(f"--every takes a number of seconds, 0 or more, not {every:g}.")
        if workers is not None and (workers < 1 or scheduler):
            raise InputError("--workers takes a number from 1, and is for the local cluster, so not with --scheduler.")
        listed, unused = read_manifest(packs)
        if unused:
            warn(f"These columns of {packs} are not used: {some_of(unused)}.")
        jobs = [Job(pack, str(out.resolve()), every, use_bms_soc) for pack in listed]
        (out / RECORDS).mkdir(parents=True, exist_ok=True)
        written = [*(out / name for name in report.FILES), *(job.rows_path for job in jobs)]
        check_outputs(written, [packs, *(path for pack in listed for path in pack.inputs)])

        done = {job.pack.id: outcome for job in jobs if (outcome := earlier_outcome(job))}
        if done:
            _tell(f"{len(done):,} of {len(jobs):,} packs are in {out} already.")
        if len(done) < len(jobs):
            _run(jobs, done, scheduler, workers or os.cpu_count() or 1)
        for left in (out / RECORDS).glob("*.partial"):  # By a worker that was killed.
            left.unlink(missing_ok=True)
        results = [(job, done[job.pack.id]) for job in jobs]
        report.write_report(out, results)

    ranked = report.ranked(results)
    typer.echo(f"{report.counts(ranked)}. The worst first:")
    for found, job, outcome, alarms, _ in ranked[:_SHOWN]:
        last = outcome.last
        health = f"health {banded(last.soh, last.soh_lo, last.soh_hi, percent)}" if last else "not replayed"
        typer.echo(
            f"  {printable(job.pack.name):<20} {report.WORDS[found.condition]:<15} {'; '.join([health, *alarms])}"
        )
    typer.echo(f"The report is {out / report.FILES[-1]}.")
    if failed := [job.pack.name for job, outcome in results if outcome.failure]:
        _tell(f"error: not replayed: {some_of(failed)}. Mend them and run this again; the others are kept.")
        raise typer.Exit(CHECK_FAILED)


def _run(jobs: "list[Job]", done: "dict[str, Outcome]", scheduler: str | None, workers: int) -> None:
    from bms_runtime.fleet.cluster import connected, outcomes

    left = [job for job in jobs if job.pack.id not in done]
    with connected(scheduler, min(workers, len(left))) as client:
        _tell(f"Replaying {len(left):,} packs on {client.scheduler.address}.")
        for job, outcome in outcomes(client, left, _tell):
            done[job.pack.id] = outcome
            news = f"failed: {outcome.failure}" if outcome.failure else f"{outcome.samples:,} samples"
            _tell(f"[{len(done):,}/{len(jobs):,}] {job.pack.name}: {news}")


def _tell(text: str) -> None:
    typer.echo(printable(text), err=True)
