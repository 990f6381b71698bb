"""Run many independent jobs on the local cores or a Dask cluster, and keep each result as it arrives.

A job and its result are plain JSON. A result's file is named after its job, so a second run does only what is left.
"""

import hashlib
import json
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from ..tracks.writing import replacing
from .terminal import progress

Record = dict[str, Any]
Work = Callable[[Record], Record]
FORMAT = 1
_RETRIES = 2
_DIED = {"error": "the worker that ran this died each time"}


def _guarded(work: Work, job: Record) -> Record:
    try:
        return work(job)
    except Exception as error:  # One bad job must not stop the rest.
        return {"error": str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"}


def _serve_parent_only() -> None:
    """A worker leaves Ctrl-C to its parent, and ends with it even if the parent is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _on_cores(work: Work, jobs: dict[str, Record], workers: int) -> Iterator[tuple[str, Record]]:
    left, fruitless = dict(jobs), 0
    while left:
        # A job that kills its worker breaks the whole pool, so after fruitless rounds one is tried alone.
        alone = fruitless >= _RETRIES
        batch = dict([next(iter(left.items()))]) if alone else dict(left)
        pool = ProcessPoolExecutor(min(workers, len(batch)), multiprocessing.get_context("spawn"), _serve_parent_only)
        fruitless += 1
        try:
            futures = {pool.submit(work, job): key for key, job in batch.items()}
            for future in as_completed(futures):
                yield futures[future], future.result()
                del left[futures[future]]
                fruitless = 0
        except BrokenProcessPool:
            if alone:
                yield next(iter(batch)), _DIED
                del left[next(iter(batch))]
                fruitless = 0
        finally:
            for process in list(pool._processes.values()):
                process.kill()
            pool.shutdown(cancel_futures=True)


def _on_cluster(work: Work, jobs: dict[str, Record], address: str) -> Iterator[tuple[str, Record]]:
    try:
        import distributed
    except ImportError:
        raise ImportError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        # As text, a job is opaque to Dask, which would otherwise search every list in it for tasks.
        futures = {client.submit(_from_text, work, json.dumps(job), pure=False): key for key, job in jobs.items()}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                yield futures[future], future.result()
            except distributed.KilledWorker:
                yield futures[future], _DIED
            except Exception as error:
                raise OSError(
                    f"the cluster failed ({error}); is level2 installed there? Run this again to resume"
                ) from None


def _from_text(work: Work, text: str) -> Record:
    return work(json.loads(text))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_jobs(
    work: Work, jobs: list[Record], folder: Path, label: str, workers: int | None, scheduler: str | None
) -> list[Record]:
    """Each job's result, in order. One that failed is `{"error": cause}`, and is tried again by the next run."""
    store = folder / "results"
    store.mkdir(parents=True, exist_ok=True)
    keys = [hashlib.sha256(json.dumps([work.__name__, job], sort_keys=True).encode()).hexdigest()[:24] for job in jobs]
    results = {}
    for key in keys:
        with suppress(OSError, ValueError, KeyError, TypeError):
            stored = json.loads((store / f"{key}.json").read_text())
            if stored["version"] == FORMAT:
                results[key] = stored["result"]
    left, guarded = (
        {key: job for key, job in zip(keys, jobs, strict=True) if key not in results},
        partial(_guarded, work),
    )
    if left:
        with progress(label + f" (resuming after {len(results)})" * bool(results)) as report:
            for key, result in (
                _on_cluster(guarded, left, scheduler) if scheduler else _on_cores(guarded, left, workers or _cores())
            ):
                results[key] = result
                if "error" not in result:
                    with replacing(store / f"{key}.json") as draft:
                        draft.write_text(json.dumps({"version": FORMAT, "result": result}))
                report(len(results), len(set(keys)))
    return [results[key] for key in keys]
