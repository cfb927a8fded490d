import json
import os
import subprocess
import sys

import jax
import pytest
from helpers import python
from numpy.testing import assert_allclose

from qgrad_jax._cli.app import main

PAPER = "--method qgradient --sigma0 1 --alpha0 1 --beta 0.9"


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "mine.py").write_text(
        "import math\n"
        "def bowl(x): return sum(math.fabs(v + 2) ** 2 for v in x)\n"
        "def vector(x): return x\n"
        "def void(x): return math.nan\n"
    )

    def run(line):
        monkeypatch.setattr(sys, "argv", ["qgrad-jax", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code or 0, *capsys.readouterr()

    return run


def test_a_users_function_with_negative_bounds(run, tmp_path):
    line = f"minimize mine.py:bowl --lower -5,-1 --upper -0.5 {PAPER} --checkpoint run --runs 2"
    assert run(f"{line} --budget 1e2 --plot out/p.png")[0] == 0
    code, out, _ = run(f"{line} --budget 500 --json")
    result = json.loads(out)
    assert_allclose(result["x"], [-2, -1], atol=1e-4)
    assert (code, result["runs"]["nfev"]) == (0, [499, 499])
    assert (tmp_path / "out/p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("device", "said"), [("gpu", "no device gpu"), ("cpu:99", "cpu:2"), ("gpu:x", "like cpu")]
)
def test_a_device_that_is_not_there(run, device, said):
    code, _, err = run(f"minimize ackley --x0 1,1 --device {device}")
    assert code == 2
    assert said in err


def test_a_chosen_device_and_float32(run, tmp_path):
    (tmp_path / "where.py").write_text(
        "import jax, jax.numpy as jnp\n"
        "def f(x): return jnp.sum(0 * x) + x.dtype.itemsize + 10 * jax.config.jax_default_device.id"
    )
    try:
        line = f"minimize where.py:f --jax --x0 1,1 {PAPER} --budget 9 --json"
        _, out, _ = run(f"{line} --device cpu:2 --float32")
    finally:
        jax.config.update("jax_default_device", None)
        jax.config.update("jax_enable_x64", True)
    assert json.loads(out)["fun"] == 24


def test_noise_from_numpy_is_not_compiled_away(run, tmp_path):
    source = "import jax.numpy as jnp, numpy as np\ndraws = iter(np.arange(1.0, 99))\n"
    (tmp_path / "noisy.py").write_text(source + "def f(x): return jnp.sum(0 * x) - next(draws)\n")
    line = f"minimize noisy.py:f --x0 1,1 --lower 0 {PAPER} --budget 40 --json"
    code, _, err = run(line)
    assert (code, "--host" in err) == (2, True)
    assert json.loads(run(line.replace("--json", "--host --json"))[1])["fun"] < -39


@pytest.mark.parametrize(("least", "feasible"), [(3.2, True), (11, False)])
def test_constraints_and_integers(run, tmp_path, least, feasible):
    source = f"def f(x): return qg.Constrained(x @ x, ineq={least} - x.sum())"
    (tmp_path / "design.py").write_text(f"import qgrad_jax as qg\n{source}\n")
    line = "minimize design.py:f --lower -5 --upper 5 --integer 1,0 --constraint-tol 0 --budget 300"
    code, out, _ = run(f"{line} --json found.json --plot p.png")
    result = json.loads((tmp_path / "found.json").read_text())
    assert (code, result["feasible"]) == (int(not feasible), feasible)
    assert_allclose(result["x"], [2, 1.2] if feasible else [5, 5])
    assert ("violation 0 (feasible)" if feasible else "violation 1 (infeasible)") in out


def test_a_jax_function_with_constraints_is_compiled(run, tmp_path):
    source = "def f(x): return qg.Constrained(jnp.sum(x.at[0].set(0) ** 2), eq=x[0] - 2)"
    (tmp_path / "c.py").write_text(f"import qgrad_jax as qg, jax.numpy as jnp\n{source}\n")
    _, out, _ = run("minimize c.py:f --x0 1,1 --method qbfgs --budget 60 --json")
    assert_allclose(json.loads(out)["x"], [2, 0], atol=1e-5)


def test_falling_short_exits_with_1(run):
    code, out, _ = run(f"minimize mine.py:void --x0 1,1 --lower 0 {PAPER} --budget 20 --json -")
    assert (code, json.loads(out)["fun"]) == (1, None)


def test_a_built_in_function(run):
    code, out, _ = run(f"minimize ellipsoidal --dim 2 --x0 1 --target 1e-6 {PAPER}")
    assert (code, out.splitlines()[0]) == (0, "The target was reached.")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("minimize --json --x0 1,1", "Name the function"),
        ("minimize nothing --x0 1,1", "rastrigin"),
        ("minimize absent.py:f --x0 1,1", "no Python file"),
        ("minimize mine.py:absent --x0 1,1", "no function"),
        (f"minimize mine.py:vector --x0 1,1 --lower 0 {PAPER}", "shape (2,)"),
        ("minimize ackley --x0 1", "--dim"),
        ("minimize ackley --dim 2", "--x0"),
        ("minimize ackley --x0 1,1 --dim 3", "disagree"),
        ("minimize ackley --x0 one", "not a number"),
        ("minimize ackley --dim 2 --lower 1 --upper -1", "is above"),
        ("minimize ackley --x0 1,1 --budget 0", "max_evals"),
        ("minimize ackley --x0 1,1 --method qgradient", "--sigma0"),
        ("minimize ackley --x0 1,1 --plot p.exe", "image file"),
        ("minimize ackley --x0 1,1 --checkpoint mine.py", "not a checkpoint"),
        ("minimize ackley --x0 1,1 --integer 0,2", "mask"),
        ("minimize ackley --dim 2 --lower 0.2 --upper 0.8 --integer 1", "no integer"),
        ("reproduce --functions sphere", "ellipsoidal"),
        ("reproduce --runs 0", "--runs"),
    ],
)
def test_mistakes_get_one_line(run, line, message):
    code, out, err = run(line)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


@pytest.mark.parametrize(
    ("source", "shown"),
    [
        ("def f(x): return int('many')", "in f"),
        ("def f(x): return 1 // 0", "ZeroDivisionError"),
        ("def f(x): return next(iter([]))", "StopIteration"),
        ("import jax\ndef f(x): return x.absent", "absent"),
        ("from math import sqrt as f", "TypeError"),
        ("def f(x): raise SystemExit(0)", "SystemExit"),
        ("import absent", "ModuleNotFoundError"),
    ],
)
def test_the_users_own_error_has_its_traceback_and_exit_code(run, tmp_path, source, shown):
    (tmp_path / "failing.py").write_text(source)
    code, _, err = run(f"minimize failing.py:f --x0 1,1 --lower 0 {PAPER}")
    assert code == 3
    assert "Traceback" in err
    assert shown in err


def test_the_best_before_an_error_is_printed(run, tmp_path):
    (tmp_path / "late.py").write_text("values = [1.0, 2.0]\ndef f(x): return values.pop()")
    code, out, _ = run(f"minimize late.py:f --x0 1,1 --lower 0 {PAPER} --json")
    assert (code, json.loads(out)["fun"], json.loads(out)["success"]) == (3, 2, False)


def test_json_before_the_name(run, tmp_path):
    options = f"--x0 1,1 --lower 0 {PAPER} --budget 20"
    code, out, _ = run(f"minimize --json mine.py:bowl {options}")
    assert code == run(f"minimize --json out.json mine.py:bowl {options}")[0] == 0
    assert json.loads(out) == json.loads((tmp_path / "out.json").read_text())
    assert not (tmp_path / "mine.py:bowl").exists()


def test_reproduce(run, tmp_path):
    code, out, _ = run("reproduce --functions ellipsoidal --runs 3 --json r.json --plot plots")
    rows = json.loads((tmp_path / "r.json").read_text())["functions"]["ellipsoidal"]["measured"]
    assert [row["method"] for row in rows] == ["one-sided", "two-sided", "Auto"]
    assert code == 0
    assert "G3-PCX (published*)" in out
    assert all(f"{row['median_nfev']:,}" in out and row["reached"] == 3 for row in rows)
    assert sorted(path.name for path in (tmp_path / "plots").iterdir()) == [
        "convergence.png",
        "secants.png",
    ]


@pytest.mark.skipif(sys.platform != "linux", reason="It sets the cache folder in the way of Linux.")
def test_compilations_are_kept_in_the_cache_folder(tmp_path):
    def command(home, *flags):
        environment = {k: v for k, v in os.environ.items() if "_CACHE_" not in k}
        environment |= {"XDG_CACHE_HOME": str(home), "JAX_LOG_COMPILES": "1"}
        line = f"-m qgrad_jax minimize ellipsoidal --x0 1,2 --budget 30 {PAPER}".split()
        done = subprocess.run(
            [sys.executable, *line, *flags], env=environment, capture_output=True, text=True
        )
        assert (done.returncode, "Warning" in done.stderr) == (0, False)
        return done.stdout, "cache hit for 'jit__advance'" in done.stderr

    printed, _ = command(tmp_path, "--no-cache")
    assert list(tmp_path.iterdir()) == []
    assert [command(tmp_path), command(tmp_path)] == [(printed, False), (printed, True)]
    for entry in (tmp_path / "qgrad-jax").iterdir():  # Neither readable nor writable, even by root.
        entry.unlink()
        entry.mkdir()
    assert command(tmp_path) == (printed, False)
    (tmp_path / "file").touch()
    assert command(tmp_path / "file") == (printed, False)


@pytest.mark.parametrize(
    ("trouble", "others", "code"),
    [
        ("os.kill(os.getpid(), signal.SIGINT)", "True", 130),  # As if they were compiling.
        ("raise ValueError('too large')", "not callback(None)", 2),
    ],
)
def test_trouble_in_one_thread_ends_the_study_at_once(trouble, others, code):
    script = f"""
        import os, signal, sys, time
        import qgrad_jax as qg
        from qgrad_jax._cli.app import main
        from qgrad_jax._study import measure

        def run_case(case, method, *_, callback, history):
            if isinstance(method, qg.Auto):
                {trouble}
            while {others}:
                time.sleep(0.01)

        signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
        measure.run_case, sys.argv = run_case, ["qgrad-jax", "reproduce"]
        main()
    """
    with python(script) as process:
        try:
            assert process.wait(60) == code
        finally:
            process.kill()


@pytest.mark.parametrize(
    "files",
    [
        "--checkpoint run --json run",
        "--json run",
        "--json mine.py",
        "--json settings.json",
        "--checkpoint a --json ./a",
    ],
)
def test_json_spares_other_files(files, run, tmp_path):
    line = "minimize mine.py:bowl --x0 1,1 --budget 20"
    (tmp_path / "settings.json").write_text('{"x": 1}')
    assert [run(f"{line} --checkpoint run --json out")[0] for _ in range(2)] == [0, 0]
    before = {path: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()}
    assert run(f"{line} {files}")[0] == 2
    assert {path: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()} == before


def test_stdout_is_json_though_the_objective_prints(tmp_path):
    source = "import os\nprint(1)\ndef f(x):\n print(2); os.write(1, b'3'); return x @ x"
    (tmp_path / "loud.py").write_text(source)
    line = [sys.executable, *"-m qgrad_jax minimize loud.py:f --x0 1,1 --budget 9 --json".split()]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert (json.loads(done.stdout)["nfev"], done.stderr.count("3")) == (9, 9)


def test_the_objective_is_not_blamed_for_a_lack_of_memory(run, monkeypatch):
    def exhausted(*_, **__):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory.")

    monkeypatch.setattr("qgrad_jax._cli.minimize.minimize", exhausted)
    code, _, err = run("minimize mine.py:bowl --x0 1,1")
    assert (code, "memory ran out" in err, "raised" in err) == (2, True, False)
