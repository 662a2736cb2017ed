"""What is compiled, when, and on which thread."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhmm
from jaxhmm.execution import Progress, _compiling, _devices, compiling_ahead
from jaxhmm.inference import Plan
from jaxhmm.solvers import Solver
from tests.fitting.test_fit import compilations, regimes


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(_devices, "cores", lambda: 2)


@pytest.fixture
def programs(monkeypatch):
    """For each use of a program: its description, whether it was only prepared, and its code."""
    seen, find = [], _compiling._Program._executable

    def watched(self, arguments, ahead):
        found = find(self, arguments, ahead)
        seen.append((self._description[-1], ahead, found))
        return found

    monkeypatch.setattr(_compiling._Program, "_executable", watched)
    return seen


def plans(programs):
    return [part for description, *_ in programs for part in description if type(part) is Plan]


def test_jobs_that_have_not_begun_are_dropped_and_none_is_waited_for(two_cores):
    begun, release, ran = threading.Barrier(3), threading.Event(), []
    with pytest.raises(KeyboardInterrupt), compiling_ahead() as start:
        start(*[lambda: (begun.wait(60), ran.append(release.wait(60)))] * 2, lambda: ran.append(0))
        begun.wait(60)
        raise KeyboardInterrupt
    assert not ran
    release.set()
    for thread in threading.enumerate():
        if thread.name.startswith("jaxhmm-compiler"):
            thread.join()
    assert ran == [True, True]


@pytest.mark.slow
def test_a_grid_prepares_the_programs_that_it_runs_and_no_others(two_cores, programs, monkeypatch):
    def submit_and_wait(*arguments, submit=_devices.ThreadPoolExecutor.submit):
        (future := submit(*arguments)).result()
        return future

    monkeypatch.setattr(_devices.ThreadPoolExecutor, "submit", submit_and_wait)
    grid = jaxhmm.select(regimes(), [1, 2], [0, 1], starts=2)
    prepared, run = ({id(x) for _, ahead, x in programs if ahead == w} for w in (True, False))
    solvers = {part for description, *_ in programs for part in description if type(part) is Solver}
    assert prepared == run and len(run) == 6 and len(solvers) == 3

    alone = jaxhmm.fit(regimes(), 1, 1)
    assert grid.fits[1, 1].model.order == 1 and grid.fits[1, 1].bic == pytest.approx(alone.bic)
    assert grid.fits[1, 1].summary().split("=" * 20)[-2:] == alone.summary().split("=" * 20)[-2:]
    assert grid.fits[1, 1].score(regimes()) == pytest.approx(alone.log_likelihood)


def test_ctrl_c_ends_a_grid_that_compiles_ahead(two_cores, monkeypatch):
    def interrupt(self, *_):
        if self.label.startswith("2"):
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "__call__", interrupt)
    with pytest.warns(jaxhmm.FitWarning, match="interrupted at 2 states"):
        grid = jaxhmm.select(regimes(), [1, 2, 3])
    assert [fit.status for fit in grid.fits.values()] == ["converged", "interrupted"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxhmm.FitWarning")
@pytest.mark.parametrize("function", [jaxhmm.fit, jaxhmm.fit_many])
def test_smoothing_compiles_the_fallback_only_for_data_that_need_it(function, programs):
    chain = jaxhmm.Chain([0.5, 0.5], np.eye(2))
    model = jaxhmm.HMM(chain, jaxhmm.Normal([0.0, 1.0], [1.0, 1.0]))
    easy, hard = np.tile([0.0, 1.0], 8), np.repeat([-300.0, 301.01], 8)
    shaped = (lambda y: y) if function is jaxhmm.fit else (lambda y: [y])
    result = function(shaped(easy), start=model, max_iterations=0)
    programs.clear()
    assert_allclose(result.smooth(), 0.5)
    with compilations() as seen:
        assert set(result.decode(shaped(easy + 1), method="local")) == {1}
    assert not seen and {plan.guarded for plan in plans(programs)} == {False}
    found = result.smooth(shaped(hard), begin="initial")
    assert_allclose(found[1], 1 / (1 + np.exp(-0.08)))
    assert plans(programs)[-1].guarded


def test_forecasts_from_similar_lengths_share_a_program():
    y = regimes()
    fit = jaxhmm.fit(y, 2)
    fit.forecast(3, data=y[:-3])
    with compilations() as seen:
        found = fit.forecast(3, data=y[:-1])
    assert not seen
    assert_allclose(found.states, fit.model.forecast(y[:-1], 3).states, 1e-12)
