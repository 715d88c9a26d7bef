"""The mapping interface, over the operations of the native client."""

from __future__ import annotations

import os
from collections.abc import ItemsView, Iterable, Iterator, Mapping, MutableMapping, ValuesView
from itertools import islice
from typing import TYPE_CHECKING, Any, Self

from ._errors import DisconnectedError
from ._native import Connection

if TYPE_CHECKING:
    from ._native import Buffer, Key, Seconds

_MISSING: Any = object()


class _Items(ItemsView["Key", bytes]):
    _mapping: Client

    def __iter__(self) -> Iterator[tuple[bytes, bytes]]:
        # Other processes delete keys between the scan and the read.
        for key in self._mapping:
            if (value := self._mapping.get(key)) is not None:
                yield key, value


class _Values(ValuesView[bytes]):
    _mapping: Client

    def __iter__(self) -> Iterator[bytes]:
        return (value for _, value in self._mapping.items())

    def __contains__(self, value: object) -> bool:
        return any(found == value for found in self)


class Client(Connection, MutableMapping["Key", bytes]):
    """A daemon's store, as a mapping. Only `connect` makes one.

    Keys are `bytes`, or `str` taken as UTF-8, and come back as `bytes`. A value is any buffer, and
    comes back as `bytes`. Each operation on a key is atomic, `pop` and `setdefault` included.

    Threads can share a client, the child of a fork can go on using it, and it can be pickled. If
    the daemon ends, calls raise `DisconnectedError` until one runs again.
    """

    __slots__ = ("__weakref__",)

    def scan(self, prefix: Key = b"") -> Iterator[bytes]:
        """The keys that start with `prefix`, in no useful order.

        A key that is there throughout comes exactly once. One that is added or removed meanwhile
        comes once or not at all.
        """
        keys, cursor, first = self._scan_page(0, prefix)
        yield from keys
        while cursor is not None:
            keys, cursor, daemon = self._scan_page(cursor, prefix)
            if daemon != first:
                raise DisconnectedError("the daemon restarted during the scan")
            yield from keys

    def __iter__(self) -> Iterator[bytes]:
        return self.scan()

    def items(self) -> ItemsView[Key, bytes]:
        """The keys and values. A key that goes while they are iterated is left out."""
        return _Items(self)

    def values(self) -> ValuesView[bytes]:
        """The values, as for `items`."""
        return _Values(self)

    def put_many(
        self,
        items: Mapping[Any, Buffer] | Iterable[tuple[Key, Buffer]],
        ttl: Seconds | None = None,
    ) -> None:
        """Stores a mapping, or pairs, in order. It is many times as fast as a loop.

        It stops at the first error, and `Error.completed` then says how many were stored.
        """
        self._put_many(iter(items.items() if isinstance(items, Mapping) else items), ttl)

    def update(self, other: Any = (), /, **more: Buffer) -> None:
        """As for a `dict`, through `put_many`."""
        if hasattr(other, "keys") and not isinstance(other, Mapping):
            other = [(key, other[key]) for key in other.keys()]  # noqa: SIM118
        self.put_many(other)
        self.put_many(more)

    def setdefault(self, key: Key, default: Buffer = b"", /) -> bytes:
        """The value of `key`, after storing `default` if it was absent."""
        while (value := self.get(key)) is None:
            if self.put_if_absent(key, default):
                return memoryview(default).tobytes()
        return value

    def pop(self, key: Key, default: Any = _MISSING, /) -> Any:
        """Removes `key` and returns its value. Of several callers, just one gets it."""
        while (value := self.get(key)) is not None:
            if self.compare_and_delete(key, value):
                return value
        if default is _MISSING:
            raise KeyError(key)
        return default

    def popitem(self) -> tuple[bytes, bytes]:
        """Removes some key, and returns it with its value."""
        for key in self:
            if (value := self.pop(key, None)) is not None:
                return key, value
        raise KeyError("the store is empty")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (self.path, self.timeout)

    def __repr__(self) -> str:
        return f"<nibble.Client of {self.path!r}>"


Client.__module__ = "nibble"


def connect(path: str | os.PathLike[str] | None = None, timeout: Seconds | None = 30) -> Client:
    """Connects to the daemon that listens at `path`.

    The default is `$NIBBLE_SOCKET`, else this user's own socket, else the system's. `timeout` is
    how long any call waits for a daemon that makes no progress, and `None` is for ever.
    """
    return Client(path, timeout)


# A pool sends its arguments anew with each task, and connecting takes far longer than a read.
_unpickled: dict[tuple[str, float | None], Client] = {}


def _unpickle(path: str, timeout: float | None) -> Client:
    # It connects with its first use: a pool hangs if one of its workers fails to unpickle a task.
    first = _unpickled.setdefault((path, timeout), Client(path, timeout, _lazy=True))
    for stale in list(islice(reversed(list(_unpickled)), 8, None)):
        _unpickled.pop(stale, None)
    return Client(path, timeout, _sibling=first)
