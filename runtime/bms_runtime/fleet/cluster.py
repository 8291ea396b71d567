"""Running jobs on Dask."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from secrets import token_hex
from typing import Any

import msgspec

from bms_bridge import InputError
from bms_bridge.errors import needs_extra
from bms_runtime.fleet.job import Job, Outcome, work

with needs_extra("fleet", "bms fleet"):
    import distributed

_CONNECT_S = 10.0
_LOOK_S = 1.0
_RESUME = "What is finished is kept; run the same command again to go on."
_QUIET = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.limit": "1h"}


@contextmanager
def connected(scheduler: str | None, workers: int) -> Iterator[Any]:
    """A client of that scheduler; or else of a cluster of processes that listens on loopback alone."""
    import dask

    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_QUIET))
        logging.getLogger("distributed").setLevel(logging.CRITICAL)  # We say what went wrong, once.
        if scheduler is None:
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,  # The estimator is Python, so threads would only take turns.
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
        try:
            client = distributed.Client(scheduler or cluster, timeout=_CONNECT_S)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {scheduler}. Check it, and give its address as tcp://HOST:8786."
            ) from error
        yield stack.enter_context(client)


def outcomes(client: Any, jobs: list[Job], tell: Callable[[str], None]) -> Iterator[tuple[Job, Outcome]]:
    """In the order in which they end. The scheduler hands a lost worker's job to another."""
    # The longest first, so that the workers end together.
    waiting = deque(sorted(jobs, key=Job.size_bytes, reverse=True))
    running: dict[Any, Job] = {}
    threads = None
    counted_s = -_LOOK_S
    try:
        while waiting or running:
            if time.monotonic() - counted_s >= _LOOK_S:
                before = threads
                threads = sum(client.nthreads().values())
                counted_s = time.monotonic()
                if not threads and before != 0:
                    tell("The scheduler has no worker. Waiting for one.")
            # No job queues on a worker, or it would share the blame if another kills that worker.
            while waiting and len(running) < (threads or 1):
                job = waiting.popleft()
                key = f"pack-{job.pack.id}-{token_hex(8)}"
                running[client.submit(work, msgspec.json.encode(job), key=key)] = job
            with suppress(distributed.TimeoutError):
                distributed.wait(list(running), timeout=_LOOK_S, return_when="FIRST_COMPLETED")
            for future in [one for one in running if one.done()]:
                yield running.pop(future), _outcome(future)
    except (OSError, CancelledError, distributed.client.ClosedClientError) as error:
        raise InputError(f"The Dask scheduler was lost. {_RESUME}") from error


def _outcome(future: Any) -> Outcome:
    try:
        return msgspec.json.decode(future.result(), type=Outcome)
    except distributed.KilledWorker:
        return Outcome(failure="Each worker that took it died. Check their memory, and try `bms replay` on its log.")
    except (OSError, CancelledError):
        raise
    except Exception as error:
        return Outcome(failure=f"A worker could not run it ({error!r}). Install the same bms-edge on all of them.")
