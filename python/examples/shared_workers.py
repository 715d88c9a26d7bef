"""Several workers use one large array and one lookup table: shared, and then with a copy each.

    nibble serve --memory 2GiB &
    python shared_workers.py [--workers 4] [--mib 1024] [--rows 1000000]

Memory is all that the daemon holds, and the private memory that the workers take for the data.
"""

import argparse
import multiprocessing
from collections.abc import Iterator, Mapping
from multiprocessing.queues import Queue
from multiprocessing.synchronize import Barrier
from pathlib import Path
from typing import Any

import nibble
import numpy as np
from numpy.typing import NDArray


def make_array(mib: int) -> NDArray[np.int64]:
    return np.arange(mib << 17, dtype=np.int64)


def make_table(rows: int) -> Iterator[tuple[str, bytes]]:
    return ((f"example:{row}", b"%100d" % row) for row in range(rows))


def memory(field: str) -> int:
    """A figure of this process, in bytes."""
    lines = Path("/proc/self/smaps_rollup").read_text().splitlines()
    return next(int(line.split()[1]) << 10 for line in lines if line.startswith(f"{field}:"))


def work(array: NDArray[np.int64], table: Mapping[Any, bytes], rows: int) -> int:
    return int(array.sum()) + sum(int(table[f"example:{row}"]) for row in range(rows))


def worker(
    db: nibble.Client | None, mib: int, rows: int, everyone: Barrier, results: "Queue[Any]"
) -> None:
    before = memory("Pss_Anon")
    if db is None:
        array, table = make_array(mib), dict(make_table(rows))
        answer = work(array, table, rows)
    else:
        with db.view("example:array") as view:
            answer = work(np.frombuffer(view, dtype=np.int64), db, rows)
    everyone.wait()
    results.put((answer, memory("Pss_Anon") - before))


def run(db: nibble.Client | None, workers: int, mib: int, rows: int) -> tuple[set[int], int]:
    """The workers' answers, and the private memory that they took together."""
    context = multiprocessing.get_context("spawn")
    everyone, results = context.Barrier(workers), context.Queue()
    arguments = (db, mib, rows, everyone, results)
    processes = [context.Process(target=worker, args=arguments) for _ in range(workers)]
    for process in processes:
        process.start()
    found = [results.get(timeout=600) for _ in processes]
    for process in processes:
        process.join()
    return {answer for answer, _ in found}, sum(taken for _, taken in found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in [("--workers", 4), ("--mib", 1024), ("--rows", 1_000_000)]:
        parser.add_argument(flag, type=int, default=default)
    flags = parser.parse_args()

    with nibble.connect() as db:
        try:
            db["example:array"] = make_array(flags.mib)
            db.put_many(make_table(flags.rows))
            shared_answers, private = run(db, flags.workers, flags.mib, flags.rows)
            shared = db.stats()["memory_used_bytes"] + private
        finally:
            for key in db.scan("example:"):
                db.delete(key)
    own_answers, copies = run(None, flags.workers, flags.mib, flags.rows)
    assert len(shared_answers | own_answers) == 1

    print(f"{flags.workers} workers, an array of {flags.mib} MiB, a table of {flags.rows} rows")
    print(f"shared, with the daemon: {shared >> 20:6} MiB")
    print(f"a copy in each worker:   {copies >> 20:6} MiB")


if __name__ == "__main__":
    main()
