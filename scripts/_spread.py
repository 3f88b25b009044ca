"""Spread a job's chunks over local processes or a Dask cluster, and yield their answers."""

import asyncio
import collections
import contextlib
import multiprocessing
import pickle
import signal
import sys
import time
import uuid
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import cloudpickle

from scbf.core import ScbfError
from scbf.core._internal import check, quote, require
from scbf.scripts import _remote
from scbf.scripts._remote import Work

_PATIENCE = 5
"""Seconds that a scheduler has to answer, and a third of those that it has to find a worker."""
_ADAPTIVE_PATIENCE = 1800
"""Seconds that an adaptive cluster has to start a worker, which may wait in a batch queue."""
_PIECE = 2**22
"""Bytes of a job that are sent at once. Dask warns of more than 10 MB."""
_WINDOWS_WORKERS = 61
"""Windows waits on at most 63 handles at once, and a pool needs two for itself."""
_POLL = 0.2
"""Seconds between looks for a chunk that has finished."""
_received: list[Work] = []
"""In a local worker, its job."""


def usable_workers(asked: int) -> int:
    """As many of the processes asked for as one pool can hold here."""
    return min(asked, _WINDOWS_WORKERS) if sys.platform == "win32" else asked


def spread(job: Work, jobs: int, cluster: Any, in_order: bool = True) -> Generator[Any, None, None]:
    """Unless they must come ``in_order``, each answer comes as soon as it is there."""
    jobs = check.count(jobs, "jobs", most=1024)
    if cluster is not None and jobs > 1:
        raise ScbfError("Both jobs and a cluster were given. Choose one.")
    if cluster is not None:
        yield from on_cluster(job, cluster, in_order)
    elif min(jobs, job.chunks) > 1:
        yield from on_processes(job, min(jobs, job.chunks), in_order)
    else:
        yield from map(job.run, range(job.chunks))


def on_processes(job: Work, jobs: int, in_order: bool = True) -> Iterator[Any]:
    context, jobs = multiprocessing.get_context("spawn"), usable_workers(jobs)
    pool = ProcessPoolExecutor(jobs, context, initializer=_receive, initargs=(_pack(job),))

    def submit(chunk: int) -> Any:
        with _interrupts_held():  # workers start here and inherit this, so Ctrl-C reaches only this process
            return pool.submit(_run_received, chunk)

    try:
        yield from _answers(submit, job.chunks, lambda: 4 * jobs, in_order)
    except (BrokenProcessPool, BrokenPipeError) as error:
        raise ScbfError(
            "A worker process ended early. In a script, call evaluate under `if __name__ == '__main__':`, or use 1 job."
        ) from error
    except BaseException:
        for worker in list(pool._processes.values()):  # noqa: SLF001
            worker.terminate()  # a chunk may have an hour to go
        raise
    finally:
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def _interrupts_held() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            stack.callback(
                signal.pthread_sigmask, signal.SIG_SETMASK, signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            )
        yield


def on_cluster(job: Work, cluster: Any, in_order: bool) -> Iterator[Any]:
    """The scheduler runs a lost worker's chunks again, and each chunk's answer is taken once."""
    with _connect(cluster) as client:
        packed, token, task, versions = _pack(job), uuid.uuid4().hex, _remote.portable_task(), _remote.described()
        # A task can be run again if its worker is lost, which scattered data cannot.
        pieces = [client.submit(bytes, packed[at : at + _PIECE], pure=False) for at in range(0, len(packed), _PIECE)]
        answers = _answers(
            lambda chunk: client.submit(task, versions, chunk, token, *pieces, pure=False),
            job.chunks,
            lambda: 16 + 4 * sum(client.nthreads().values()),
            in_order,
        )
        yield from map(_accepted, answers)  # each chunk is checked, since a worker may join at any time


def _accepted(answer: Any) -> Any:
    if isinstance(answer, str):
        raise ScbfError(f"A worker of the cluster {answer}. Install the same versions there, and restart it.")
    return answer


def check_cluster(cluster: Any) -> None:
    """Connect once, so that a wrong address or version is reported before any long work."""
    if cluster is not None:
        with _connect(cluster):
            pass


@contextlib.contextmanager
def _connect(cluster: Any) -> Iterator[Any]:
    distributed = require("distributed", "cluster", "Running on a cluster")
    with contextlib.ExitStack() as stack:
        client = cluster
        if not isinstance(cluster, distributed.Client):
            if not cluster:  # Dask would start a cluster of its own
                raise ScbfError("The cluster's address is empty. Give one such as tcp://127.0.0.1:8786.")
            try:
                if isinstance(cluster, str):
                    with ThreadPoolExecutor(
                        1
                    ) as thread:  # this one may already run an event loop, as a notebook's does
                        thread.submit(asyncio.run, asyncio.wait_for(_greet(distributed, cluster), _PATIENCE)).result()
                client = stack.enter_context(distributed.Client(cluster, timeout=_PATIENCE, set_as_default=False))
            except Exception as error:  # whatever else listens there can make Dask raise anything
                raise ScbfError(
                    f"No Dask scheduler answers at {quote(cluster)}. Start one with `dask scheduler --host 127.0.0.1`, "
                    "and give its address, such as tcp://127.0.0.1:8786."
                ) from error
        try:
            _try_out(client)
            yield client
        except (ImportError, OSError, RuntimeError, distributed.KilledWorker, distributed.CancelledError) as error:
            if isinstance(error, RuntimeError) and "deserializ" not in str(error):  # the policy's own, and not Dask's
                raise
            raise ScbfError(
                f"The cluster could not finish ({quote(error, 120)}). Check that it is up, and has the same versions "
                "of Python, Dask and scbf."
            ) from error


def _try_out(client: Any) -> None:
    """The task comes before the wait, since an adaptive cluster starts no worker until it has one."""
    trial = client.submit(_remote.portable_task(), _remote.described(), pure=False)
    adaptive = getattr(getattr(client.cluster, "_adaptive", None), "periodic_callback", None) is not None
    try:
        client.wait_for_workers(1, timeout=_ADAPTIVE_PATIENCE if adaptive else 3 * _PATIENCE)
    except TimeoutError as error:
        trial.cancel()
        raise ScbfError("The cluster has no workers. Start one with `dask worker ADDRESS`.") from error
    _accepted(trial.result())


async def _greet(distributed: Any, address: str) -> None:
    """Dask's own timeout does not cover a port that accepts a connection and then says nothing."""
    security = distributed.Security().get_connection_args("client")
    async with distributed.rpc(address, connection_args=security, timeout=_PATIENCE) as scheduler:
        if (await scheduler.identity()).get("type") != "Scheduler":
            raise ValueError("not a scheduler")


def _answers(submit: Callable[[int], Any], chunks: int, window: Callable[[], int], in_order: bool) -> Iterator[Any]:
    """Only a window of chunks is in flight, so memory does not grow with their number."""
    pending: collections.deque[Any] = collections.deque()

    def take() -> Any:
        while not (in_order or pending[0].done()):
            time.sleep(_POLL / len(pending))
            pending.rotate(-1)
        return pending.popleft().result()

    size = 0
    for chunk in range(chunks):
        size = window() if chunk % 64 == 0 else size
        pending.append(submit(chunk))
        while len(pending) >= size:
            yield take()
    while pending:
        yield take()


def _pack(job: Work) -> bytes:
    try:
        packed: bytes = cloudpickle.dumps(job)
    except (pickle.PicklingError, TypeError) as error:
        raise ScbfError(f"The policy or the reward cannot be sent to a worker ({error}). Use 1 job.") from error
    return packed


def _receive(packed: bytes) -> None:
    _received.append(pickle.loads(packed))


def _run_received(chunk: int) -> Any:
    return _received[0].run(chunk)
