"""The experiments' cache and intervals, which the published figures rest on."""

import itertools
import signal

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qgrad_jax as qg
from experiments import common, intervals, trials


def test_a_trial_runs_once_and_ours_again_when_the_library_changes(tmp_path, monkeypatch):
    monkeypatch.setattr(trials, "CACHE", tmp_path)
    monkeypatch.setattr(trials, "in_processes", lambda f, jobs, _: [*itertools.starmap(f, jobs)])
    calls = itertools.count()

    def outcomes():
        cases = [("`Auto`", 1), ("peer", 1), ("peer", 2)]
        return trials.outcomes("suite", lambda solver, seed: next(calls), cases)

    assert outcomes() == outcomes() == [0, 1, 2]
    monkeypatch.setattr(trials, "_library", lambda: "changed")
    assert outcomes() == [3, 1, 2]


def test_ctrl_c_cannot_cut_a_trial_short():
    assert common.in_processes(signal.getsignal, [(signal.SIGINT,)], 1) == [signal.SIG_IGN]


def test_ctrl_c_ends_an_experiment_before_it_can_report_a_search_as_done():
    before = signal.getsignal(signal.SIGINT)
    try:
        common.begin()
        with pytest.raises(SystemExit):
            qg.minimize(lambda x: signal.raise_signal(signal.SIGINT), [0.0], host=True)
    finally:
        signal.signal(signal.SIGINT, before)


def test_contenders_take_turns_and_the_first_is_set_apart(monkeypatch):
    clock = iter([9.0, 5, 1, 4, 3, 6, 2, 8])
    monkeypatch.setattr(common, "seconds", lambda work: next(clock))
    assert common.side_by_side({"a": None, "b": None}) == {
        "a": common.Timing(warm=2, compile=7, turns=(1, 3, 2)),
        "b": common.Timing(warm=6, compile=0, turns=(4, 6, 8)),
    }


def test_a_small_margin_is_not_printed_as_zero():
    assert intervals.mean_cell([0.8, 0.80001, 0.8, 0.8, 0.8]) == ".800 ± .001"


def test_the_interval_of_problems_solved_covers_it_at_least_95_times_in_100():
    chances = np.linspace(0, 1, 24)[:, None]
    cells = map(intervals.solved_cell, np.random.default_rng(0).random((200, 24, 5)) < chances)
    ends = np.array([cell.split("(")[1][:-1].split(" to ") for cell in cells], float)
    assert np.mean((ends[:, 0] <= 12) & (ends[:, 1] >= 12)) >= 0.95


def test_one_problem_gets_students_interval():
    values = [3.0, 5, 4, 9, 6]
    mean, margin = intervals.mean_and_margin(values)
    expected = stats.ttest_1samp(values, 0).confidence_interval()
    assert_allclose([mean - margin, mean + margin], expected)


def test_the_interval_of_a_mean_covers_it_95_times_in_100():
    spreads = np.geomspace(0.01, 1, 24)[:, None]
    samples = np.arange(24)[:, None] + spreads * np.random.default_rng(0).normal(size=(2000, 24, 5))
    means, margins = np.transpose([*map(intervals.mean_and_margin, samples)])
    assert np.mean(abs(means - 11.5) < margins) == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize("count", [6, 10, 50, 100])
def test_the_interval_of_a_median_is_scipys(count):
    values = np.random.default_rng(count).normal(size=count)
    assert intervals.median_interval(values) == stats.quantile_test(values).confidence_interval()
