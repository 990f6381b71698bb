"""Run many independent jobs on the local cores or a Dask cluster, and keep each result as it arrives.

A job and its result are plain JSON. A result's file is named after its job and the code that made it, so a
second run does only what is left, and a run after an upgrade does everything again and keeps the old results.
"""

import hashlib
import json
import signal
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed, parallel_config

from ...games.progress import progress
from ...tracks.writing import replacing

Record = dict[str, Any]
Work = Callable[[Record], Record]
FORMAT = 1
_PACKAGES, _CODE = ("envs", "games", "observers", "planners", "scripts", "tracks"), (".py", ".safetensors")
_PATIENCE = 20  # s for which a cluster may have no workers at the start, and a local worker no job


def _run_one(work: Work, key: str, job: str, fingerprint: str) -> tuple[str, Record]:
    """The job comes as text, since Dask would search every list in it for tasks."""
    if fingerprint != code_fingerprint():
        raise ImportError("a worker has another version of level2")
    try:
        return key, work(json.loads(job))
    except Exception as error:  # One bad job must not stop the rest.
        return key, {"error": str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"}


@contextmanager
def _on_cores(workers: int | None) -> Iterator[None]:
    ignoring_ctrl_c = {
        "initializer": signal.signal,
        "initargs": (signal.SIGINT, signal.SIG_IGN),
    }  # The parent stops them.
    try:
        with parallel_config("loky", n_jobs=workers or -1, idle_worker_timeout=_PATIENCE, **ignoring_ctrl_c):
            yield
    except BrokenExecutor:
        raise OSError(
            "a worker was killed, perhaps for memory; run this again to resume, with fewer --workers"
        ) from None


@contextmanager
def _on_cluster(address: str) -> Iterator[None]:
    if not find_spec("distributed"):
        raise ImportError("--scheduler needs Dask: pip install 'dask[distributed]'")
    from distributed import Client

    try:
        with (
            Client(address, timeout=10, set_as_default=False) as client,
            parallel_config("dask", client=client, wait_for_workers_timeout=_PATIENCE),
        ):
            yield
    except Exception as error:  # A cluster raises whatever its scheduler or a worker did.
        raise OSError(
            f"the run on the Dask cluster at {address} failed: {str(error).partition('. ')[0]}. It needs workers, "
            "and this version of level2 on them and on its scheduler. Run this again to resume"
        ) from None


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
    if left:
        calls = (delayed(_run_one)(work, key, json.dumps(job), code_fingerprint()) for key, job in left.items())
        label = f"{label} (resuming after {len(results)})" if results else label
        with _on_cluster(scheduler) if scheduler else _on_cores(workers), progress(label) as report:
            for done, (key, result) in enumerate(Parallel(return_as="generator_unordered", batch_size=1)(calls), 1):
                results[key] = result
                if "error" not in result:
                    stored = {"version": FORMAT, "result": result, "checksum": _checksum(result)}
                    with replacing(store / f"{key}.json") as draft:
                        draft.write_text(json.dumps(stored))
                report(done, len(left))
    return [results[key] for key in keys]
