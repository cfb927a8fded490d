"""How often a compiled search returns to Python."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import PAPER, assert_same, bowl

import qgrad_jax as qg
from qgrad_jax._compiled_loop.functions import Functions
from qgrad_jax._compiled_loop.pacing import Pace, next_stride


def first_pause(fun, **options):
    """The iteration at which the loop first returns, and the result."""
    with mock.patch.object(
        Functions, "advance", autospec=True, side_effect=Functions.advance
    ) as spy:
        result = qg.minimize(fun, np.zeros(3), method=PAPER, max_evals=3000, **options)
    return spy.call_args_list[0].args[3], result


def test_a_repeated_search_starts_at_the_known_pace_unless_someone_is_waiting():
    def fun(x):
        return bowl(x) + 0.125 * x[1] ** 4

    (cold, first), (warm, second) = first_pause(fun), first_pause(fun)
    assert cold == 1 < warm
    assert_same(first, second)
    assert first_pause(fun, max_time=100)[0] == 1
    assert first_pause(fun, callback=lambda result: False)[0] == 1


def test_an_objective_whose_time_depends_on_its_data_starts_slowly_each_time():
    def fun(x, steps):
        return bowl(jax.lax.fori_loop(0, steps, lambda _, x: jnp.tanh(x), x))

    assert [first_pause(fun, args=(np.array(steps),))[0] for steps in (1, 2)] == [1, 1]


def test_the_pace_is_the_slowest_of_the_long_segments():
    pace = Pace()
    for iterations, seconds in (1, 5.0), (100, 0.5), (1000, 0.5):
        pace.note(iterations, seconds)
    assert pace.first_stride == 50


@pytest.mark.parametrize(
    ("seconds", "left", "watched", "expected"),
    [(1e-3, 9, False, 800), (1e-3, 9, True, 200), (0.5, 9, False, 50), (0.5, 0.125, False, 25)],
)
def test_a_segment_lasts_a_quarter_of_a_second_or_what_is_left(seconds, left, watched, expected):
    assert next_stride(100, seconds, left, watched) == expected


def test_a_straggler_does_not_set_the_pace():
    starts = np.r_[np.zeros((1, 3)), np.full((7, 3), 0.5)]
    with mock.patch.object(Pace, "note", autospec=True) as note:
        result = qg.minimize(bowl, starts=starts, method=PAPER, target=0, max_evals=3000)
    assert np.sort(result.runs.nit)[-2] == 0 < 100 < result.runs.nit.max()
    note.assert_not_called()
