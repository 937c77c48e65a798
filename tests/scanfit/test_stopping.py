"""A fit that is going nowhere stops early."""

from types import SimpleNamespace

import pytest

from steadystem.scanfit.solve import stopping


@pytest.mark.parametrize(("shrinking", "ending"), [(1.0, "hopeless"), (0.85, "converged")])
def test_large_steps_must_shrink(monkeypatch, shrinking, ending):
    judge = stopping.Stopping(stopping.Goal(0.1, 100, warps=False, exact=False))
    system = SimpleNamespace(problem=SimpleNamespace(variant=SimpleNamespace(integrated=True)))
    for step in range(25):
        monkeypatch.setattr(stopping, "_sizes", lambda *_, size=20 * shrinking**step: (size, 0))
        converged = judge.has_converged(system, None, SimpleNamespace(whole=True), 0)
        if converged or judge.is_hopeless():
            break
    assert (converged, judge.is_hopeless()) == (ending == "converged", ending == "hopeless")
