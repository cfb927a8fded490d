"""A file is replaced only by the search that it holds, and a failed read or write loses nothing."""

import copy
import errno
import os
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from helpers import PAPER, bowl, output_of, python, saved_search
from numpy.testing import assert_array_equal

import qgrad_jax as qg

X0 = np.array([3.0, -2.0, 1.0])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run"


def advanced(optimizer, fun=bowl, rounds=3):
    for _ in range(rounds):
        optimizer.tell([fun(x) for x in optimizer.ask()])
    return optimizer


def assert_left_alone(path, attempt, message="does not continue"):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        attempt()
    assert path.read_bytes() == before
    assert [*path.parent.glob("*.partial")] == []


def test_two_optimizers_on_one_path(path):
    first, second = (qg.Optimizer(X0, checkpoint=path) for _ in range(2))
    advanced(first)
    assert_left_alone(path, second.ask)
    fork = qg.Optimizer(X0, checkpoint=path)
    points = fork.ask()
    advanced(first)
    assert_left_alone(path, lambda: fork.tell(points.sum(axis=1)), "values were taken")
    fork.save(path.with_name("fork"))
    assert qg.Optimizer(X0, checkpoint=path.with_name("fork")).result.nfev == fork.result.nfev


@pytest.mark.parametrize(
    "other",
    [
        lambda: advanced(qg.Optimizer(X0, lower=-9), rounds=9),
        lambda: advanced(qg.Optimizer(X0), np.sum, rounds=9),
        lambda: qg.Optimizer(X0),
    ],
)
def test_save_spares_another_search(other, path):
    advanced(qg.Optimizer(X0)).save(path)
    assert_left_alone(path, lambda: other().save(path))


@pytest.mark.parametrize("write", [lambda p: p.write_text("notes"), lambda p: np.savez(p, a=X0)])
def test_save_spares_other_files(write, tmp_path):
    write(path := tmp_path / "data.npz")
    assert_left_alone(path, lambda: qg.Optimizer(X0).save(path))


def test_a_search_may_replace_its_earlier_states_from_any_process(path):
    (backup := path.with_name("backup")).touch()
    for _ in range(3):
        advanced(qg.Optimizer(X0, checkpoint=path))
        (optimizer := qg.Optimizer(X0, checkpoint=path)).save(backup)
        assert qg.Optimizer(X0, checkpoint=backup).result.nfev == optimizer.result.nfev


def test_a_file_that_appears_during_a_search_is_spared(path):
    def fun(x):
        path.write_text("notes")
        return bowl(x)

    with pytest.raises(ValueError, match="does not continue") as caught:
        qg.minimize(fun, X0, host=True, max_evals=9, checkpoint=path)
    assert (path.read_text(), caught.value.qgrad_result.fun <= bowl(X0)) == ("notes", True)


@dataclass
class Failing:
    times: int

    def instead_of(self, function):
        def failing(*arguments, **options):
            if (left := self.times) > 0:
                self.times = left - 1
                raise OSError(errno.ENOSPC, "No space left on device")
            return function(*arguments, **options)

        return failing


def test_an_error_in_reading_is_passed_on(path, monkeypatch):
    nfev = advanced(qg.Optimizer(X0, checkpoint=path)).result.nfev
    monkeypatch.setattr(Path, "open", Failing(1).instead_of(Path.open))
    with pytest.raises(OSError, match="No space"):
        qg.Optimizer(X0, checkpoint=path)
    assert qg.Optimizer(X0, checkpoint=path).result.nfev == nfev


def test_a_failed_periodic_save_is_a_warning(path, monkeypatch):
    monkeypatch.setattr(np, "savez", Failing(1).instead_of(np.savez))
    with pytest.warns(UserWarning, match="tried again.*No space"):
        qg.minimize(
            lambda x: time.sleep(0.01) or bowl(x), X0, host=True, max_evals=20, checkpoint=path
        )
    assert qg.Optimizer(X0, checkpoint=path).result.nfev == 20


def test_a_full_disk_in_tell(path, monkeypatch):
    (optimizer := qg.Optimizer(X0, checkpoint=path)).ask()
    monkeypatch.setattr(np, "savez", Failing(1).instead_of(np.savez))
    with pytest.raises(OSError, match=r"No space.*values were taken.*save\(path\)") as caught:
        optimizer.tell([7.0])
    optimizer.save(path)
    assert (caught.value.errno, qg.Optimizer(X0, checkpoint=path).result.fun) == (errno.ENOSPC, 7)


def test_any_array_of_the_wrong_shape_is_our_own_error_or_a_restart(path):
    options = {"method": PAPER, "history": True, "host": True, "runs": 2, "checkpoint": path}
    qg.minimize(bowl, X0, max_evals=30, **options)
    with np.load(path) as archive:
        entries = dict(archive)
    for name in entries.keys() - {"header", "ancestors", "state/positions"}:
        with path.open("wb") as file:
            np.savez(file, **entries | {name: np.zeros((3, 7), entries[name].dtype)})
        assert_left_alone(path, lambda: qg.minimize(bowl, X0, **options), "damaged")


@pytest.mark.parametrize("host", [False, True])
def test_a_restart_from_the_best_point_is_announced(host, path):
    options = {"method": qg.QBFGS(), "checkpoint": path}
    first = qg.minimize(bowl, X0, host=True, batch=4, max_evals=9, **options)
    shutil.copy(path, other := path.with_name("other"))
    with pytest.warns(UserWarning, match="restarts from its best point"):
        assert qg.minimize(bowl, X0, host=host, max_evals=50, **options).fun < first.fun
    with pytest.warns(UserWarning, match="restarts from its best point"):
        assert_array_equal(qg.Optimizer(X0, method=qg.QBFGS(), checkpoint=other).result.x, first.x)


def test_a_copy_of_an_optimizer_is_another_search(path):
    first = advanced(qg.Optimizer([1.0, 2.0]))
    second = advanced(copy.copy(first), lambda x: -bowl(x))
    advanced(first).save(path)
    assert_left_alone(path, lambda: second.save(path))


@pytest.mark.parametrize("batch", [None, 1])
def test_values_go_to_the_points_asked_though_every_process_has_another_start(batch, path):
    starts, seen = iter(np.random.default_rng(0).normal(size=(41, 2))), []

    def process():
        return qg.Optimizer(next(starts), checkpoint=path, batch=batch)

    for _ in range(20):
        seen += [values := [bowl(x) for x in process().ask()]]
        process().tell(values)
        result = qg.Optimizer(np.zeros(2), checkpoint=path, batch=batch).result
        assert result.fun == bowl(result.x) == min(map(min, seen))
    assert result.nfev >= 20


@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_objective_resumes_only_until_it_changes(seed, path):
    rng = np.random.default_rng(seed)

    def search(centre, budget):
        def noisy(x):
            return ((x - centre) ** 2).sum() * (1 + 0.01 * rng.normal())

        return qg.minimize(noisy, np.zeros(3), host=True, max_evals=budget, checkpoint=path)

    assert [search(1, budget).nfev for budget in (200, 300)] == [200, 300]
    assert_left_alone(path, lambda: search(2, 400), "has changed")


def test_the_longest_file_name(tmp_path):
    assert saved_search(bowl, tmp_path / ("a" + "é" * 127), 1).nfev == 1


def test_several_writers_leave_a_whole_file(path):
    code = """
        import sys, numpy as np, qgrad_jax as qg
        optimizer = qg.Optimizer(np.array([3.0, -2.0, 1.0]), method=qg.QGradient(1, 1, 0.5))
        print("ready", flush=True)
        for _ in range(300):
            optimizer.save(sys.argv[1])
    """
    optimizer = qg.Optimizer(X0, method=qg.QGradient(1, 1, 0.5))
    optimizer.save(path)
    parsing = threading.Lock()  # NumPy's headers go through `ast`, which early 3.11 cannot share.

    def save_and_read(process):
        while process.poll() is None:
            optimizer.save(path)
            with parsing, np.load(path) as archive:
                assert dict(archive)["best_x"].tolist() == [X0.tolist()]

    with python(code, path) as process, ThreadPoolExecutor(2) as pool:
        assert process.stdout.readline() == "ready\n"
        list(pool.map(save_and_read, [process] * 2))
        output_of(process)
    assert os.listdir(path.parent) == ["run"]


def test_a_link_is_written_through(path, tmp_path):
    target = tmp_path / "elsewhere/file"
    target.parent.mkdir()
    path.symlink_to(target)
    saved_search(bowl, path, 20)
    target.chmod(0o600)
    result = saved_search(bowl, path, 40)
    with np.load(target) as archive:
        assert archive["nfev"] == result.nfev
    assert (path.is_symlink(), target.stat().st_mode & 0o777) == (True, 0o600)


def test_only_abandoned_drafts_are_removed(path, tmp_path):
    names = ["run.0123abcd.partial", "run.4567abcd.partial", "run.mine.partial"]
    for name in names:
        (tmp_path / name).touch()
    for name in names[::2]:
        os.utime(tmp_path / name, (0, 0))
    saved_search(bowl, path, 1)
    assert sorted(os.listdir(tmp_path)) == ["run", *names[1:]]


def test_a_failed_save_still_gives_the_result(tmp_path):
    (folder := tmp_path / "gone").mkdir()
    with pytest.raises(FileNotFoundError) as caught:
        saved_search(lambda x: shutil.rmtree(folder, True) or bowl(x), folder / "run", 1)
    assert caught.value.qgrad_result.fun == bowl(X0)


@pytest.mark.parametrize("seed", range(3))
def test_a_change_at_a_low_value_is_not_excused_by_the_noise_at_a_high_one(seed, path):
    rng, starts = np.random.default_rng(seed), np.array([[0.0], [30.0], [-30.0]])

    def search(factor, offset, budget):
        def noisy(x):
            return (factor * x[0] ** 2 + offset) * (1 + 0.01 * rng.normal())

        return qg.minimize(noisy, starts=starts + 1, host=True, max_evals=budget, checkpoint=path)

    search(1, 1, 2)
    assert_left_alone(path, lambda: search(1.25, 10, 20), "has changed")
