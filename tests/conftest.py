import gc
import signal
import tracemalloc

import pytest

# With PyMC's graphs on the heap, the collector's default pace takes a tenth of the tests' time.
_USUAL_PACE, _SLOW_PACE = gc.get_threshold(), (50_000, 20, 20)
gc.set_threshold(*_SLOW_PACE)


@pytest.fixture(autouse=True)
def _memory_is_measured_at_the_usual_pace(monkeypatch):
    start = tracemalloc.start
    monkeypatch.setattr(tracemalloc, "start", lambda: gc.set_threshold(*_USUAL_PACE) or start())
    yield
    gc.set_threshold(*_SLOW_PACE)


@pytest.fixture(scope="session", autouse=True)
def _ctrl_c_interrupts():
    """A shell starts its background jobs with SIGINT ignored, and Python leaves it so."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
