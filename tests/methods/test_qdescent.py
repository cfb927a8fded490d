import copy
import gc
import pickle
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import accelerator_branch, assert_same, bowl, compilations
from numpy.testing import assert_allclose, assert_array_equal

import qgrad_jax as qg

X0 = {"w": np.array([2.0, -1.0, 0.0]), "b": np.array(1.5)}
COOLING = optax.exponential_decay(0.5, 10, 0.6)
PATTERN = np.array([0.7, -1.3, 0.4, 2.0])


def wavy(p):
    return ((p["w"] - 0.5) ** 4).sum() + (p["b"] * p["w"][0] + 1) ** 2 + p["b"] ** 2 / 3


def patterned(key, shape, dtype):
    return jnp.asarray(PATTERN, dtype)


def by_leaf(k):
    return {"w": 0.4 * 0.9**k, "b": 0.1}


def plain_loop(optimizer, two_sided, steps):
    """The points after each step."""
    x, unravel = jax.flatten_util.ravel_pytree(X0)  # b comes first.
    state, update, path = optimizer.init(X0), jax.jit(optimizer.update), []
    for k in range(steps):
        slopes = []
        for move in np.diag(np.array([0.1, *[0.4 * 0.9**k] * 3]) * PATTERN):
            back = x - move if two_sided else x
            slopes.append((wavy(unravel(x + move)) - wavy(unravel(back))) / (x + move - back).sum())
        value = wavy(unravel(x))
        updates, state = update(unravel(np.array(slopes)), state, unravel(x), value=value)
        x = x + jax.flatten_util.ravel_pytree(updates)[0]
        path.append(x)
    return np.array(path)


OPTIMIZERS = {
    "adamw": lambda: optax.adamw(
        optax.cosine_decay_schedule(0.2, 9), weight_decay=0.3, mask={"w": True, "b": False}
    ),
    "polyak": lambda: optax.polyak_sgd(0.05),
    "noise": lambda: optax.chain(optax.add_noise(0.1, 0.5, key=3), optax.sgd(0.01, momentum=0.5)),
    "lbfgs": lambda: optax.chain(optax.lbfgs(0.1, memory_size=2, linesearch=None)),
}


@pytest.mark.parametrize(("name", "two_sided"), [*zip(OPTIMIZERS, [False, True] * 2, strict=True)])
def test_follows_a_plain_optax_loop_on_secants(name, two_sided):
    method = qg.QDescent(OPTIMIZERS[name](), by_leaf, two_sided, patterned)
    expected, cost = plain_loop(OPTIMIZERS[name](), two_sided, 8), 9 if two_sided else 5
    for host in (False, True):
        options = {"max_evals": 8 * cost + 3, "history": 16, "host": host}
        result = qg.minimize(wavy, X0, method=method, **options)
        assert (result.nit, result.nfev) == (8, 1 + 8 * cost)
        path = np.column_stack([result.history.x["b"], result.history.x["w"]])
        assert_allclose(path[1:9], expected, atol=1e-9)
        values = [wavy({"b": x[0], "w": x[1:]}) for x in path[:9]]
        assert_allclose(result.fun, min(values), rtol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"distribution": jax.random.cauchy, "two_sided": True},
        {"directions": 3},
        {"directions": 3, "distribution": jax.random.rademacher},
    ],
    ids=["normal", "cauchy", "directions", "rademacher directions"],
)
def test_steps_follow_the_chain_with_the_same_key(options):
    method = qg.QDescent(optax.adam(0.1), by_leaf, **options)
    box = {"lower": {"w": -1.2}, "upper": 2.1}  # The probes reach it, and the steps do not.
    chain = optax.chain(
        qg.replace_with_q_gradient(by_leaf, 7, wavy, **options, **box), optax.adam(0.1)
    )

    def both(carry, _):
        state, params, chain_state = carry
        updates, chain_state = chain.update(params, chain_state, params)
        state, params = qg.step(method, wavy, state)[0], optax.apply_updates(params, updates)
        return (state, params, chain_state), (state.x, params)

    first = qg.init(method, wavy, X0, 7, **box), X0, chain.init(X0)
    ours, theirs = jax.lax.scan(both, first, length=2)[1]
    assert not np.allclose(ours["w"][0], X0["w"])
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-9), ours, theirs)


def test_the_papers_method_is_a_case_of_it():
    unit = optax.stateless(lambda g, _: g / jnp.linalg.norm(g))
    steps = optax.chain(unit, optax.sgd(lambda k: 0.3 * 0.9 ** k.astype(float)))
    ours, paper = (
        qg.minimize(qg.functions.rastrigin, np.arange(4.0), method=m, max_evals=80, host=True)
        for m in (qg.QDescent(steps, lambda k: 0.5 * 0.9**k), qg.QGradient(0.5, 0.3, 0.9))
    )
    assert_allclose(ours.x, paper.x, atol=1e-9)


def first_step(method, fun, x0, **options):
    """On the host, or compiled if x0 is in float32."""
    probes = (method.directions or len(x0)) if isinstance(method, qg.QDescent) else len(x0)
    options |= {"host": x0.dtype == np.float64, "history": 4, "max_evals": 2 + 2 * probes}
    return qg.minimize(fun, x0, method=method, **options).history.x[1] - x0


@pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-6), ("float32", 1e-2)])
def test_sigma_0_gives_the_gradient(dtype, error):
    x0 = np.array([0, 1.5, -0.3], dtype)
    gradient = np.asarray(jax.grad(qg.functions.rosenbrock)(x0))
    length = np.linalg.norm(gradient)
    for method in (
        qg.QDescent(optax.sgd(1 / length), 0),
        qg.QDescent(optax.sgd(1 / length), 1e-30),
        qg.QGradient(0, 1, 1),
    ):
        step = first_step(method, qg.functions.rosenbrock, x0)
        assert_allclose(step, -gradient / length, atol=error)
    descent = qg.q_gradient_descent(0, 1, 1, key=0, value_fn=qg.functions.rosenbrock)
    assert_allclose(descent.update(x0, descent.init(x0), x0)[0], -gradient / length, atol=error)


def test_beta_1_keeps_the_length_of_the_step():
    result = qg.minimize(np.sum, [0.0], method=qg.QGradient(1, 2, 1), host=True, max_evals=2001)
    assert_allclose(result.x, -2000)
    assert not result.success
    assert "ran off" in result.message


@pytest.mark.parametrize(("origin", "unit"), [(0, 1e-6), (1024, 1)])
def test_a_small_sigma_is_not_overridden(origin, unit):
    x0, method = np.full(1, origin + unit, "float32"), qg.QDescent(optax.sgd(unit**2), unit / 100)

    def fun(x, origin, unit):
        return jnp.sin((x - origin) / unit).sum()

    step = first_step(method, fun, x0, args=(np.float32(origin), np.float32(unit)))
    assert_allclose(step / unit, -np.cos(1), rtol=0.06)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_no_sigma_is_too_small_to_give_slopes(dtype):
    def search(sigma):
        method = qg.QDescent(optax.adam(10.0), sigma)
        start = np.ones(3, dtype)
        return qg.minimize(lambda x: bowl(x / 2000), start, method=method, max_evals=2001).x

    assert_allclose(jax.vmap(search)(np.logspace(-17, -2, 31, dtype=dtype)), 1000, rtol=0.05)


def test_sigma_0_suits_a_tiny_box():
    options = {"lower": 0, "upper": 1e-6, "max_evals": 601, "host": True}
    result = qg.minimize(
        lambda x: bowl(1e6 * x), [8e-7, 9e-7], method=qg.QGradient(0, 2e-7, 0.9), **options
    )
    assert result.fun < 1e-12


def test_a_step_takes_the_sigma_that_it_is_given():
    def method(sigma):
        return qg.QDescent(optax.sgd(1.0), sigma, distribution=patterned)

    state = qg.init(method(9.0), bowl, np.full(4, 0.5), 0)
    assert_allclose(qg.step(method(2.0), bowl, state)[0].x, 0.5 - 2 * PATTERN)


def test_an_update_that_is_not_finite_is_left_out():
    unit = optax.stateless(lambda g, _: g / jnp.linalg.norm(g))
    method = qg.QDescent(optax.chain(unit, optax.sgd(0.05, momentum=0.9)), 0.3)
    result = qg.minimize(lambda x: abs(x.round() - 3).sum(), np.zeros(2), method=method, runs=4)
    assert_array_equal(result.runs.fun, 0)


def test_slopes_stay_sound_after_sigma_has_cooled_to_nothing():
    def fun(x):  # Its value hides that it is computed from large numbers.
        return (((x + 3) - np.float32([3, 3.5, 1])) ** 2).sum()

    method = qg.QDescent(optax.sgd(0.01), lambda k: 0.1 * 0.1**k, two_sided=True)
    result = qg.minimize(fun, np.ones(3, "float32"), method=method, runs=4, max_evals=7000)
    assert_allclose(result.runs.x, np.tile([0, 0.5, -2], (4, 1)), atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"two_sided": True}, {"directions": 2}], ids=str)
def test_no_probe_leaves_the_box(options):
    def fun(p):
        assert np.all((p["w"] >= [1, -1, -2]) & (p["w"] <= [2, -1, 2]))
        return bowl(p["w"]) + bowl(p["b"])

    method = qg.QDescent(optax.sgd(0.1), by_leaf, distribution=jax.random.cauchy, **options)
    box = {"lower": {"w": [1, -1, -2]}, "upper": {"w": [2, -1, 2]}}
    for key in range(3):
        result = qg.minimize(fun, X0, method=method, key=key, host=True, max_evals=1000, **box)
        assert_allclose(result.x["w"], [1, -1, 0.5], atol=0.1)


def test_a_step_that_fails_is_shortened():
    def walled(x):
        return np.nan if x[0] < 0 else bowl(x)

    method = qg.QDescent(optax.sgd(0.9), 0)
    assert qg.minimize(walled, [3.0], method=method, host=True, target=1e-9).success


@pytest.mark.parametrize("branch", [False, True], ids=["cpu", "accelerator"])
def test_a_sweep_is_one_vmap(branch):
    def search(rate, sigma, freedom):
        def student(key, shape, dtype):
            return jax.random.logistic(key, shape, dtype) * freedom

        method = qg.QDescent(optax.adam(rate), lambda k: sigma * 0.9**k, distribution=student)
        return qg.minimize(wavy, X0, method=method, max_evals=60, host=host)

    grid, host = np.array([[0.1, 0.5, 1.0], [0.3, 0.0, 1.0], [0.1, 0.5, 3.0], [0.1, -1, 1]]), False
    with accelerator_branch() if branch else jax.default_device("cpu"):
        swept = jax.vmap(search)(*grid.T)
    host = True
    assert_allclose(swept.fun[:3], [search(*row).fun for row in grid[:3].tolist()], rtol=1e-6)
    assert swept.status[3] == qg.Status.INVALID_INPUT


def test_grad_goes_through_steps():
    def outcome(rate, method):
        method = qg.QDescent(optax.sgd(rate, momentum=0.5), method.sigma)
        state = qg.init(method, wavy, X0, 0)
        return jax.lax.scan(lambda s, _: qg.step(method, wavy, s), state, length=3)[1].fun[-1]

    both, other = jax.jit(jax.value_and_grad(outcome, (0, 1))), optax.identity()
    by_rate, by_method = both(0.01, qg.QDescent(other, 0.2))[1]
    for slope, move in ((by_rate, [1e-6, 0]), (by_method.sigma, [0, 1e-6])):
        ends = (np.array([0.01, 0.2]) + sign * np.array(move) for sign in (1, -1))
        ahead, behind = (
            both(rate, qg.QDescent(other, sigma))[0] for rate, sigma in map(np.ndarray.tolist, ends)
        )
        assert_allclose(slope, (ahead - behind) / 2e-6, rtol=1e-4)


def test_new_numbers_need_no_compilation_and_leave_nothing_behind():
    def search(rate, sigma):
        schedule = optax.exponential_decay(sigma, 10, 0.6)
        method = qg.QDescent(optax.adam(rate), schedule)
        return qg.minimize(bowl, np.ones(3), method=method, max_evals=9).fun, weakref.ref(schedule)

    first, schedule = search(0.1, 0.5)
    with compilations() as seen:
        second, _ = search(0.2, 0.1)
    gc.collect()
    assert (seen, schedule()) == ([], None)
    assert second < first


@pytest.mark.parametrize("host", [False, True])
def test_a_checkpoint_goes_on_exactly_and_knows_its_method(host, tmp_path):
    def search(budget, path="run", rate=0.1, late=0.5, b1=0.9, sigma=COOLING, **options):
        schedule = optax.piecewise_constant_schedule(rate, {5000: late})
        method = qg.QDescent(optax.adam(schedule, b1), sigma, **options)
        return qg.minimize(
            wavy, X0, method=method, host=host, max_evals=budget, checkpoint=tmp_path / path
        )

    search(41)
    assert_same(search(101).x, search(101, "whole").x)
    before = (tmp_path / "run").read_bytes()
    for change, named in [
        ({"rate": 0.11}, "optimizer"),
        ({"late": 0.4}, "optimizer"),
        ({"b1": 0.8}, "optimizer"),
        ({"sigma": optax.exponential_decay(0.5, 10, 0.7)}, "sigma"),
        ({"distribution": patterned}, "distribution"),
        ({"two_sided": True}, "two_sided"),
    ]:
        with pytest.raises(ValueError, match=f"differs in .*{named}"):
            search(200, **change)
    assert (tmp_path / "run").read_bytes() == before


@pytest.mark.parametrize(
    "optimizer",
    [
        lambda change: optax.MultiSteps(optax.sgd(0.1 + change), 50),
        lambda change: optax.adamw(0.01, weight_decay=1e-4 * change),
        lambda change: optax.chain(
            optax.sgd(0.1), optax.contrib.reduce_on_plateau(patience=15 + 35 * change)
        ),
    ],
    ids=["seldom", "slight", "late"],
)
def test_a_checkpoint_notices_a_change_that_hardly_shows(optimizer, tmp_path):
    options = {"x0": [1.0], "checkpoint": tmp_path / "run"}
    qg.Optimizer(method=qg.QDescent(optimizer(0), 0.1), **options).ask()
    qg.Optimizer(method=qg.QDescent(optimizer(0), 0.1), **options)
    with pytest.raises(ValueError, match="its optimizer"):
        qg.Optimizer(method=qg.QDescent(optimizer(1), 0.1), **options)


def test_ask_and_tell_can_be_copied_and_stops_by_tol():
    first = qg.Optimizer([3.0], method=qg.QDescent(optax.sgd(0.2), COOLING), tol=1e-6)
    first.tell([bowl(x) for x in first.ask()])
    second = copy.deepcopy(first)
    assert_array_equal(first.ask(), second.ask())
    with pytest.raises(TypeError, match="checkpoint"):
        pickle.dumps(first)
    while not second.done:
        second.tell([bowl(x) for x in second.ask()])
    assert second.result.status == qg.Status.CONVERGED
    assert_allclose(second.result.x, 0.5, atol=2e-3)


def test_an_equinox_module_with_a_sigma_for_each_leaf():
    model, inputs = eqx.nn.MLP(2, 1, 2, 0, key=jax.random.key(0)), np.eye(2, dtype="float32")
    sigma = jax.tree.map(lambda leaf: 0.1 / leaf.size, eqx.filter(model, eqx.is_array))
    result = qg.minimize(
        lambda m: ((jax.vmap(m)(inputs) - 2) ** 2).sum(),
        model,
        method=qg.QDescent(optax.sgd(0.1), sigma, two_sided=True),
        target=1e-6,
    )
    assert_allclose(result.x(inputs[0]), 2, atol=2e-3)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((optax.adam, 0.1), {}, "such as optax.adam"),
        ((optax.lbfgs(), 0.1), {}, "linesearch=None"),
        ((optax.lookahead(optax.sgd(1), 5, 0.5), 0.1), {}, "its inner optimizer"),
        ((optax.sgd(1), -0.1), {}, "sigma must be"),
        ((optax.sgd(1), None), {}, "sigma must be"),
        ((optax.sgd(1), lambda k: 1 / k), {}, "sigma must be"),
        ((optax.sgd(1), lambda k: 1 if k < 10 else 0.1), {}, "jnp.where"),
        ((optax.sgd(1), {"w": 0.1}), {}, r"sigma\['b'\] is None or left out"),
        ((optax.sgd(1), lambda k: jnp.ones(2)), {}, "structure of x"),
        ((optax.sgd(1), 0.1, False, "cauchy"), {}, "distribution must be a function"),
        ((optax.sgd(1), 0.1, False, lambda *_: 1.0), {}, "of that shape"),
        ((optax.sgd(1), 0.1, False, patterned, 0), {}, "directions"),
        ((optax.sgd(1), 0.1), {"integer": True}, "QDescent cannot take integer"),
    ],
)
def test_mistakes_are_named(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qg.minimize(wavy, X0, method=qg.QDescent(*arguments), host=True, **options)


def test_too_many_directions_are_refused_quickly():
    method = qg.QDescent(optax.sgd(1), 0.1, directions=10**6)
    with pytest.raises(ValueError, match="fewer directions"):
        qg.minimize(bowl, np.zeros(10**6), method=method)
