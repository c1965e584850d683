"""Hold BLAS to one thread while chains run, since the chains already fill the cores."""

import contextlib
import threading
from contextlib import AbstractContextManager

import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded before it can be found.)
from threadpoolctl import LibController, ThreadpoolController


class _OneThread:
    """A context that any number of threads may be in, and that is cheap enough for every draw."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._libraries: list[LibController] | None = None
        self._to_restore: list[tuple[LibController, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if self._libraries is None:
                self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
            if not self._holders:
                counts = [(library, library.num_threads) for library in self._libraries]
                self._to_restore = [(library, n) for library, n in counts if n and n > 1]
                for library, _ in self._to_restore:
                    library.set_num_threads(1)
            self._holders += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                for library, count in self._to_restore:
                    library.set_num_threads(count)


_ONE_THREAD = _OneThread()


def one_blas_thread(needed: bool = True) -> AbstractContextManager[None]:
    """Return a context in which BLAS has one thread, and after which it is as it was."""
    return _ONE_THREAD if needed else contextlib.nullcontext()
