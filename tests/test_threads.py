"""The number of BLAS threads follows the work and the load, and is put back."""

from types import SimpleNamespace

import pytest

from momentsip import threads


class Library(SimpleNamespace):
    def get_num_threads(self):
        return self.count

    def set_num_threads(self, count):
        self.count = count


def pool(monkeypatch, allowed, idle):
    """On a machine whose clock moves a second at each look, with so many idle cores."""
    clock = SimpleNamespace(now=0.0, sleep=lambda _: None)

    def tick():
        clock.now += 1
        return clock.now

    clock.perf_counter = tick
    monkeypatch.setattr(threads, "time", clock)
    monkeypatch.setattr(threads, "_spare_seconds", lambda: (tick(), idle * clock.now))
    own, library = threads.Threads(), Library(count=allowed)
    own._libraries = [library]
    return own, library


@pytest.mark.parametrize(
    ("allowed", "idle", "used"), [(8, 8, 8), (8, 3, 3), (8, 0.4, 1), (2, 8, 2)]
)
def test_large_steps_take_the_idle_cores_that_the_caller_allows(monkeypatch, allowed, idle, used):
    own, library = pool(monkeypatch, allowed, idle)
    with own.held():
        assert library.count == 1
        own.pace(1e12)
        assert library.count == used
        own.pace(1e6)
        assert library.count == 1
    assert library.count == allowed


def test_solves_at_once_take_a_thread_each_and_an_error_puts_the_setting_back(monkeypatch):
    own, library = pool(monkeypatch, 4, 4)
    with pytest.raises(ZeroDivisionError), own.held():
        with own.held():
            own.pace(1e12)
        assert library.count == 1
        raise ZeroDivisionError
    assert library.count == 4
