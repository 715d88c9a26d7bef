"""The Python client against redis-py, py-lmdb and a Manager's dict: `make bench-python`.

The contenders run in turns, and each figure is the median of the rounds. Times include the loop.
"""

import multiprocessing
import random
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import lmdb
import nibble
import redis

KEYS = [b"%8d" % number for number in range(1_000_000)]
VALUE = b"v" * 100
ROUNDS = 7

# Does its work for each of some keys.
Loop = Callable[[list[bytes]], object]


@contextmanager
def server(socket: Path, *command: str) -> Iterator[None]:
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            while not socket.exists():
                assert process.poll() is None, f"{command[0]} has ended"
                time.sleep(0.05)
            yield
        finally:
            process.terminate()


def subscripts(mapping: Any) -> Loop:
    def loop(keys: list[bytes]) -> None:
        for key in keys:
            mapping[key]

    return loop


def assignments(mapping: Any) -> Loop:
    def loop(keys: list[bytes]) -> None:
        for key in keys:
            mapping[key] = VALUE

    return loop


def calls(get: Callable[[bytes], object]) -> Loop:
    def loop(keys: list[bytes]) -> None:
        for key in keys:
            get(key)

    return loop


def batches(run: Loop) -> Loop:
    return lambda keys: [run(keys[at : at + 1000]) and None for at in range(0, len(keys), 1000)]


def compare(title: str, keys: list[bytes], loops: dict[str, Loop], target: int = 0) -> None:
    """The first loop is ours. Each gets as many keys as it can take in about 0.2 s."""

    def nanos(loop: Loop, count: int) -> float:
        start = random.randrange(len(keys) - count + 1)
        part = keys[start : start + count]
        began = time.perf_counter_ns()
        loop(part)
        return (time.perf_counter_ns() - began) / count

    counts = [min(len(keys), int(2e8 / nanos(loop, 2000)) + 1000) for loop in loops.values()]
    rounds = [list(map(nanos, loops.values(), counts)) for _ in range(ROUNDS)]
    print(title)
    for nth, name in enumerate(loops):
        ratio = statistics.median(times[nth] / times[0] for times in rounds)
        verdict = f"  target {target}: {'met' if ratio >= target else 'MISSED'}"
        line = f"  {name:42} {statistics.median(times[nth] for times in rounds):9.0f} ns"
        print(f"{line} {ratio:8.1f}x{verdict if target and name == 'redis-py' else ''}")


def main() -> None:
    with tempfile.TemporaryDirectory(dir="/dev/shm") as name, ExitStack() as stack:
        ours, theirs = Path(name, "nibble"), Path(name, "redis")
        stack.enter_context(server(ours, "nibble", "serve", "--memory=1g", f"--socket={ours}"))
        flags = ["--port", "0", "--save", "", "--unixsocket", str(theirs)]
        stack.enter_context(server(theirs, "redis-server", *flags))
        db = nibble.connect(ours)
        peer = redis.Redis(unix_socket_path=str(theirs), single_connection_client=True)
        managed = stack.enter_context(multiprocessing.Manager()).dict()
        mapped = lmdb.open(f"{name}/lmdb", map_size=1 << 30, sync=False, writemap=True)

        def lmdb_put(keys: list[bytes]) -> None:
            with mapped.begin(write=True) as writer:
                writer.cursor().putmulti([(key, VALUE) for key in keys])

        def lmdb_puts(keys: list[bytes]) -> None:
            for key in keys:
                with mapped.begin(write=True) as writer:
                    writer.put(key, VALUE)

        def lmdb_gets(keys: list[bytes]) -> None:
            for key in keys:
                with mapped.begin() as reader:
                    reader.get(key)

        def lmdb_snapshot(keys: list[bytes]) -> None:
            with mapped.begin() as reader:
                calls(reader.get)(keys)

        writes: dict[str, Loop] = {
            "put_many": batches(lambda keys: db.put_many(dict.fromkeys(keys, VALUE))),
            "redis-py, MSET": batches(lambda keys: peer.mset(dict.fromkeys(keys, VALUE))),
            "py-lmdb, putmulti": batches(lmdb_put),
            "Manager, update": batches(lambda keys: managed.update(dict.fromkeys(keys, VALUE))),
        }
        for load in writes.values():
            load(KEYS)
        reads = {
            "db[key]": subscripts(db),
            "redis-py": calls(peer.get),
            "py-lmdb, a transaction for each read": lmdb_gets,
            "py-lmdb, one snapshot that sees no writes": lmdb_snapshot,
            "Manager": subscripts(managed),
            "a private dict": subscripts(dict.fromkeys(KEYS, VALUE)),
        }
        scattered = [b"%8d" % random.randrange(len(KEYS)) for _ in KEYS]
        compare("Reading one hot key", KEYS[:1] * len(KEYS), reads, target=150)
        compare("Reading among a million keys", scattered, reads)
        many = {"get_many": batches(db.get_many), "redis-py, MGET": batches(peer.mget)}
        compare("The same, 1000 at a time", scattered, {**many, "py-lmdb": lmdb_snapshot})
        singly = {"db[key] = value": assignments(db), "redis-py": assignments(peer)}
        others = {"py-lmdb, with no sync": lmdb_puts, "Manager": assignments(managed)}
        compare("Writing", scattered, {**singly, **others})
        compare("The same, 1000 at a time", scattered, writes)


if __name__ == "__main__":
    main()
