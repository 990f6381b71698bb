"""Run many independent jobs on the local cores or a Dask cluster, and keep each result as it arrives.

A job and its result are plain JSON. A result's file is named after its job and the code that made it, so a
second run does only what is left, and a run after an upgrade does everything again and keeps the old results.
"""

import hashlib
import json
import multiprocessing
import os
import signal
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from queue import Empty, Queue
from typing import Any

from ...games.compilation_cache import replace_damaged_entries
from ...games.progress import progress
from ...tracks.writing import replacing

Record = dict[str, Any]
Work = Callable[[Record], Record]
FORMAT = 1
_PACKAGES, _CODE = ("envs", "games", "observers", "planners", "scripts", "tracks"), (".py", ".safetensors")
_MOST_ON_WINDOWS = 61  # processes in a pool
_RETRIES = 2
_PATIENCE = 20  # s for which a cluster may have no workers
_DIED = {"error": "the worker that ran this died each time"}


def _guarded(work: Work, job: Record) -> Record:
    try:
        return work(job)
    except Exception as error:  # One bad job must not stop the rest.
        return {"error": str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"}


def _serve_parent_only() -> None:
    """A worker leaves Ctrl-C to its parent, and ends with it even if the parent is killed."""
    replace_damaged_entries()
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _on_cores(work: Work, jobs: dict[str, Record], workers: int) -> Iterator[tuple[str, Record]]:
    left, fruitless = dict(jobs), 0
    workers = min(workers, _MOST_ON_WINDOWS) if sys.platform == "win32" else workers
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
            for process in list(pool._processes.values()):  # Before Python 3.14 a pool has no public way to stop them.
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
        futures = {
            client.submit(_from_text, work, json.dumps(job), code_fingerprint(), pure=False): key
            for key, job in jobs.items()
        }
        finished: Queue[Any] = Queue()
        for future in futures:
            future.add_done_callback(finished.put)
        for _ in futures:
            future = _next_finished(finished, client, address)
            try:
                yield futures[future], future.result()
            except distributed.KilledWorker:
                yield futures[future], _DIED
            except Exception as error:
                raise OSError(
                    f"the cluster failed ({error}); is this version of level2 installed on its scheduler and its "
                    "workers? Run this again to resume"
                ) from None


def _next_finished(finished: Queue[Any], client: Any, address: str) -> Any:
    """The jobs are submitted first, since some clusters start workers only on demand."""
    idle = 0
    while idle < _PATIENCE:
        with suppress(Empty):
            return finished.get(timeout=1.0)
        idle = idle + 1 if client.status != "running" or not client.nthreads() else 0
        if idle == 1:
            print(f"The cluster has no workers; waiting {_PATIENCE} s for one...", file=sys.stderr, flush=True)
    raise OSError(
        f"the cluster at {address} has no workers; start some with `dask worker {address}`, and run this again"
    )


def _from_text(work: Work, text: str, fingerprint: str) -> Record:
    if fingerprint != code_fingerprint():
        raise ImportError("a worker has another version of level2")
    return work(json.loads(text))


@cache
def code_fingerprint() -> str:
    """Changes with any source file of the package, whatever its version number says."""
    packages, digest = (Path(find_spec(f"level2.{name}").origin).parent for name in _PACKAGES), hashlib.sha256()  # type: ignore[union-attr,arg-type]
    for file in (file for folder in packages for file in sorted(folder.rglob("*")) if file.suffix in _CODE):
        digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


def _checksum(result: Record) -> str:
    """A stored result that has lost a field is still valid JSON."""
    return hashlib.sha256(json.dumps(result).encode()).hexdigest()[:16]


def check_some_succeeded(results: list[Record]) -> None:
    if results and all("error" in result for result in results):
        cause = Counter(result["error"] for result in results).most_common(1)[0][0]
        raise ValueError(f"every job failed ({len(results)}): {cause}")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_jobs(
    work: Work, jobs: list[Record], folder: Path, label: str, workers: int | None, scheduler: str | None
) -> list[Record]:
    """Each job's result, in order. One that failed is `{"error": cause}`, and is tried again by the next run."""
    store = folder / "results"
    store.mkdir(parents=True, exist_ok=True)
    texts = [json.dumps([code_fingerprint(), work.__name__, job], sort_keys=True) for job in jobs]
    keys = [hashlib.sha256(text.encode()).hexdigest()[:24] for text in texts]
    results = {}
    for key in keys:
        with suppress(OSError, ValueError, KeyError, TypeError):
            stored = json.loads((store / f"{key}.json").read_text())
            if stored["version"] == FORMAT and stored["checksum"] == _checksum(stored["result"]):
                results[key] = stored["result"]
    left = {key: job for key, job in zip(keys, jobs, strict=True) if key not in results}
    guarded = partial(_guarded, work)
    if left:
        with progress(f"{label} (resuming after {len(results)})" if results else label, compiles_first=True) as report:
            for key, result in (
                _on_cluster(guarded, left, scheduler) if scheduler else _on_cores(guarded, left, workers or _cores())
            ):
                results[key] = result
                if "error" not in result:
                    with replacing(store / f"{key}.json") as draft:
                        draft.write_text(
                            json.dumps({"version": FORMAT, "result": result, "checksum": _checksum(result)})
                        )
                report(len(results), len(set(keys)))
    return [results[key] for key in keys]
