"""A cached property for objects that threads share."""

import threading
from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

# The locks stay out of the objects, which are copied and pickled.
_LOCKS: WeakValueDictionary[tuple[int, str], Any] = WeakValueDictionary()
_GUARD = threading.Lock()


class once[Value]:
    """Computed by the first thread that asks an object for it, and kept in its `vars`.

    `functools.cached_property` would let the threads of one object each do the work.
    """

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute, self._name, self.__doc__ = compute, compute.__name__, compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        with _GUARD:
            lock = _LOCKS.setdefault((id(instance), self._name), threading.RLock())
        with lock:
            kept: dict[str, Value] = vars(instance)
            if self._name not in kept:
                kept[self._name] = self._compute(instance)
            return kept[self._name]
