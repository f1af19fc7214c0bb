"""A cache that forgets what was used longest ago."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class RecentlyUsed(Generic[T]):
    """At most `size` values. Threads that want the same one wait while the first of them makes it."""

    def __init__(self, size: int):
        self.size = size
        self._entries: OrderedDict[Hashable, tuple[Any, list[T]]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            lock, made = self._entries[key] = self._entries.pop(key, None) or (
                threading.RLock(),
                [],
            )
            while len(self._entries) > self.size:
                self._entries.popitem(last=False)
        with lock:
            if not made:
                made.append(make())
        return made[0]

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()
