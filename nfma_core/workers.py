"""Solve cases on local processes or on a Dask cluster; yields each outcome as it finishes."""

from collections import deque
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from pkgutil import resolve_name
from time import monotonic
from typing import Any

from nfma_core.errors import InputError, NfmaError
from nfma_core.study import Case

Outcome = dict[str, Any]
Arrivals = Generator[tuple[str, Outcome], None, None]

_CONNECT_S = 10
_WITHOUT_WORKERS_S = 60
_CLUSTER_QUEUE = 2000
_DIED = {"error": "the worker process died on this case, perhaps for lack of memory"}


def _attempt(solver: str, case: Case) -> Outcome:
    solve: Callable[[Case], Outcome] = resolve_name(solver)
    try:
        return solve(case)
    except NfmaError as error:
        return {"error": str(error)}
    except Exception as error:  # one case must not end a night's sweep
        return {"error": f"{type(error).__name__}: {error}"}


def on_processes(solver: str, cases: Mapping[str, Case], workers: int | None) -> Arrivals:
    # loky, unlike multiprocessing, needs no `if __name__ == "__main__"` in the caller's script.
    import loky

    workers = min(workers or loky.cpu_count(), len(cases))
    waiting, suspects = deque(cases), deque[str]()
    while waiting or suspects:
        # A crash takes the whole pool down. The cases in flight then run alone, to find the cause.
        alone = bool(suspects)
        pool = loky.ProcessPoolExecutor(
            1 if alone else workers, timeout=60, env={"OMP_NUM_THREADS": "1"}
        )
        flying: dict[Future[Outcome], str] = {}
        try:
            yield from _drain(
                pool, solver, cases, suspects or waiting, flying, 1 if alone else 4 * workers
            )
        except BrokenExecutor:
            if alone:
                yield from ((key, _DIED) for key in flying.values())
            else:
                suspects.extend(flying.values())
        finally:
            pool.shutdown(kill_workers=True)


def on_cluster(solver: str, cases: Mapping[str, Case], address: str) -> Arrivals:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError(
            'a scheduler needs Dask; in the checkout, run: pip install ".[dask]"'
        ) from None
    if not cases:
        return
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise NfmaError(f"no Dask scheduler answers at {address}: {error}") from None
    staffed = monotonic()

    def check_cluster() -> None:
        nonlocal staffed
        if client.status == "running" and client.scheduler_info()["workers"]:
            staffed = monotonic()
        elif monotonic() - staffed > _WITHOUT_WORKERS_S:
            raise NfmaError(
                f"{address} has had no workers for {_WITHOUT_WORKERS_S} s; run again to resume"
            )

    with client:
        waiting = deque(cases)
        flying: dict[Future[Outcome], str] = {}
        pool = client.get_executor(pure=False)
        try:
            yield from _drain(
                pool, solver, cases, waiting, flying, _CLUSTER_QUEUE, check_cluster, KilledWorker
            )
        except NfmaError:
            raise
        except Exception as error:
            raise NfmaError(
                f"the cluster at {address} failed ({type(error).__name__}: {error}); its workers "
                "need nfma-torch installed. Run again to resume"
            ) from None


def _drain(
    pool: Executor,
    solver: str,
    cases: Mapping[str, Case],
    waiting: deque[str],
    flying: dict[Future[Outcome], str],
    width: int,
    on_silence: Callable[[], None] = lambda: None,
    fatal_case: type[Exception] | None = None,
) -> Arrivals:
    """Keep `width` cases in flight. If this raises, `flying` holds those without an outcome."""
    while waiting or flying:
        while waiting and len(flying) < width:
            future = pool.submit(_attempt, solver, cases[waiting[0]])
            flying[future] = waiting.popleft()
        done, _ = wait(flying, timeout=1, return_when=FIRST_COMPLETED)
        if not done:
            on_silence()
        for future in done:
            died = fatal_case is not None and isinstance(future.exception(), fatal_case)
            outcome = _DIED if died else future.result()
            yield flying.pop(future), outcome
