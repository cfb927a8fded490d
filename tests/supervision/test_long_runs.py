"""Callbacks, time limits, progress and checkpoints."""

import contextlib
import io
import json
import shutil
import threading
import time

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import METHODS, OPEN, PAPER, ROOT, assert_same, output_of, python
from tqdm import tqdm

import qgrad_jax as qg
from qgrad_jax._compiled_loop import sizes

X0 = np.array([3.0, -2.0, 1.0])


def fun(x, weights):
    return (weights * (x - 0.5) ** 2).sum() + abs((3 * x) % 2 - 1).sum()


def search(**options):
    return qg.minimize(
        fun,
        **{
            "x0": X0,
            "args": (np.arange(1.0, 4),),
            "method": PAPER,
            "max_evals": 700,
            **OPEN,
            **options,
        },
    )


def stop_iteration(result):
    raise StopIteration


def press_ctrl_c(result):
    raise KeyboardInterrupt


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize(
    "callback",
    [lambda r: True, lambda r: np.True_, lambda r: jnp.array(True), stop_iteration, press_ctrl_c],
)
def test_a_callback_stops_with_the_best_so_far(callback, host):
    result = search(callback=callback, host=host)
    assert result.status == (
        qg.Status.INTERRUPTED if callback is press_ctrl_c else qg.Status.CALLBACK
    )
    assert result.nfev < 20
    assert result.fun == pytest.approx(fun(result.x, np.arange(1, 4)))


@pytest.mark.parametrize("host", [False, True])
def test_max_time(host):
    assert search(max_time=0.05, max_evals=1e12, host=host).status == qg.Status.MAX_TIME


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize("name", METHODS)
def test_watching_pausing_and_extending_change_nothing(name, host, tmp_path, capsys):
    options, seen = {"method": METHODS[name], "host": host, "runs": 2}, []
    expected = search(**options)
    assert capsys.readouterr().err == ""
    options |= {"checkpoint": tmp_path / "run", "progress": True, "max_time": 1e3}
    search(**options, callback=lambda result: result.nfev > 100)
    assert search(**options, max_evals=400).status == qg.Status.MAX_EVALS
    assert_same(search(**options, callback=lambda result: seen.append(result.nfev) or 1), expected)
    assert 750 < seen[0] <= seen[-1] == expected.nfev
    printed = capsys.readouterr()
    assert printed.out == ""
    assert f"best {expected.fun:.6g}, {expected.nfev:,} evaluations" in printed.err


def test_a_checkpoint_spans_groups(tmp_path, monkeypatch):
    monkeypatch.setattr(sizes, "_CPU_POOL_BYTES", 1000)
    options = {"runs": 7, "devices": 1, "checkpoint": tmp_path / "run"}
    expected = search(runs=7, devices=1)
    paused = search(**options, callback=lambda result: result.runs.nfev[3] > 50)
    assert paused.runs.nfev[-1] == 0
    search(**options, callback=lambda result: True)
    assert_same(search(**options), expected)


def test_a_killed_run_resumes_bit_for_bit(tmp_path):
    code = """
        import sys, time, jax, qgrad_jax as qg
        from qgrad_jax._supervision import supervisor
        supervisor._SAVE_SECONDS = supervisor._WORK_PER_SAVE = 0  # To be killed while it writes.
        result = qg.minimize(
            qg.functions.rastrigin, [3.0, 2.0], method=qg.QGradient(3, 1, 0.9999), max_evals=1e5,
            checkpoint=sys.argv[1], callback=lambda _: time.sleep(float(sys.argv[2])),
        )
        print(result.x.tobytes().hex(), result.fun, result.nfev)
    """
    path, unbroken = tmp_path / "run", python(code, tmp_path / "other", 0)
    with python(code, path, 0.2) as doomed:
        while not path.exists() and doomed.poll() is None:
            time.sleep(0.01)
        time.sleep(0.6)
        doomed.kill()
    with np.load(path) as saved:
        assert 1 < saved["nfev"][0] < 90_000
    assert output_of(python(code, path, 0)) == output_of(unbroken)


def rewrite_header(path, change):
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].tobytes())
    change(header)
    with path.open("wb") as file:
        np.savez(file, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})


@pytest.mark.parametrize(
    ("damage", "options", "message"),
    [
        (lambda p: p.write_bytes(p.read_bytes()[:900]), {}, "cut short"),
        (lambda p: p.write_bytes(b""), {}, "cut short"),
        (lambda p: p.write_text("my thesis"), {}, "not a checkpoint"),
        (lambda p: rewrite_header(p, lambda h: h.update(version=99)), {}, "newer"),
        (None, {"key": 1}, "differs in key"),
        (None, {"runs": 2}, "differs in runs"),
        (None, {"lower": -9}, "differs in bounds"),
        (None, {"args": (np.ones(3),)}, "differs in args"),
        (None, {"method": qg.QCG()}, "differs in method"),
        (None, {"method": qg.QGradient(0.5, 1.0, 0.9, True)}, "differs in method option beta"),
        (None, {"x0": X0.astype(np.float32)}, "differs in dtypes"),
        (None, {"x0": np.ones(1)}, "differs in tree"),
    ],
)
def test_a_wrong_checkpoint_is_refused_and_left_alone(damage, options, message, tmp_path):
    path = tmp_path / "run"
    search(checkpoint=path)
    if damage:
        damage(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        search(checkpoint=path, **options)
    assert path.read_bytes() == before


@pytest.mark.parametrize("host", [False, True])
def test_a_changed_method_searches_on_from_the_best(host, tmp_path):
    options = {"checkpoint": tmp_path / "run", "host": host}
    first = search(**options, max_evals=100)
    rewrite_header(tmp_path / "run", lambda header: header["state"].update(revision=0))
    assert_same(search(**options, max_evals=100), first)
    later = search(**options)
    assert later.fun < first.fun
    assert later.nfev == 1 + 7 * later.nit


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize("source", ["compiled", "host"])
def test_format_1_still_opens(source, host, tmp_path):
    path = shutil.copy(ROOT / f"tests/data/checkpoint-v1-{source}.npz", tmp_path)
    with np.load(path) as archive:
        saved = dict(archive)
    opened = search(checkpoint=path, host=host, max_evals=100, runs=2)
    assert_same(
        (opened.runs.x, opened.runs.fun, opened.runs.nfev.tolist(), opened.runs.history.fun[:, 0]),
        (saved["best_x"], saved["best_fun"], [99, 99], saved["history/fun"][:, 0]),
    )
    assert search(checkpoint=path, host=host, runs=2).fun < opened.fun


def test_ctrl_c_while_the_bar_is_drawn_leaves_other_threads_able_to_draw():
    class Interrupted(io.StringIO):
        def write(self, text):
            if "best" in text and "best" not in self.getvalue():
                super().write(text)
                raise KeyboardInterrupt
            return super().write(text)

    with contextlib.redirect_stderr(Interrupted()):
        result = qg.minimize(lambda x: time.sleep(0.01) or 1.0, [1.0], host=True, progress=True)
    assert result.status == qg.Status.INTERRUPTED
    other = threading.Thread(target=lambda: tqdm(file=io.StringIO()).close(), daemon=True)
    other.start()
    other.join(20)
    assert not other.is_alive()
