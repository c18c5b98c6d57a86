"""Where cases run: in this process, in local Dask processes, or on an existing Dask cluster."""

import copy
import logging
import os
import signal
import sys
import warnings
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from types import ModuleType
from typing import Any

from pp_bess_mpc.errors import BessError, BessWarning
from pp_bess_mpc.study.faults import reason
from pp_bess_mpc.study.sweeps.cases import Case, Content
from pp_bess_mpc.study.sweeps.worker import Outcome, run_case

MAX_WORKERS = 1024


def check_pool(workers: int | None, scheduler: str | None) -> None:
    if workers is not None and (type(workers) is not int or not 1 <= workers <= MAX_WORKERS):
        raise BessError(f"workers is {workers!r}. Give a whole number from 1 to {MAX_WORKERS}.")
    if workers is not None and scheduler is not None:
        raise BessError("A scheduler brings its own workers. Give either workers or scheduler.")
    if workers != 1 and find_spec("distributed") is None:
        raise BessError(
            'A parallel sweep needs Dask, the extra "sweep". Install it with: pip install "dask[distributed]". '
            "Or run the cases one by one with --workers 1 (workers=1 in Python)."
        )


def run_cases(
    cases: list[Case], contents: dict[str, Content], workers: int | None, scheduler: str | None
) -> Generator[tuple[Case, Outcome], None, None]:
    """Each case with its outcome, as they finish."""
    count = min(workers or _cores(), len(cases))
    if not cases or (scheduler is None and count == 1):
        for case in cases:
            yield case, run_case(case, *(contents[digest] for digest in case.files.values()))
        return
    from distributed import as_completed

    with _client(count, scheduler) as client:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # A task is run again if its worker dies. Scattered data would be lost with it.
            needed = {digest for case in cases for digest in case.files.values()}
            files = {digest: client.submit(copy.copy, contents[digest], key=f"file-{digest}") for digest in needed}
        futures = {client.submit(run_case, one, *map(files.get, one.files.values()), pure=False): one for one in cases}
        for future in as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = {"reason": f"Dask could not run the case. {reason(error)}"}
            yield futures[future], outcome


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _client(count: int, scheduler: str | None) -> Iterator[Any]:
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        if scheduler is None:
            stack.enter_context(_without_main())
            cluster = LocalCluster(
                n_workers=count,
                threads_per_worker=1,
                host="127.0.0.1",
                # The scheduler always serves HTTP. Without an address it would want port 8787.
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
        try:
            client = stack.enter_context(Client(cluster if scheduler is None else scheduler, set_as_default=False))
        except (OSError, ValueError) as error:
            raise BessError(
                f"No Dask scheduler answers at {scheduler} ({error}). Give the address that `dask scheduler` prints."
            ) from None
        if scheduler is None:
            # A terminal sends Ctrl-C to the workers too. Closing the cluster ends them without their tracebacks.
            client.run(_ignore_interrupts)
        if not client.nthreads():
            warnings.warn(f"{scheduler} has no workers yet. The sweep waits for them.", BessWarning, stacklevel=2)
        yield client


@contextmanager
def _without_main() -> Iterator[None]:
    """A new process first runs the main script again, which would start the sweep anew. Cases need nothing from it."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main
