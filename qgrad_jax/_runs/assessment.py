"""Under noise: how a run gets an answer, and an honest value for it, from fresh evaluations.

Now and then, and at the end of the budget, the search pauses. The point that the method recommends
races the answer so far, on the same keys. The winner is tested against the target. Then its value
is reported from evaluations that decided nothing, so that no choice can have flattered it.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from qgrad_jax._arrays.backends import backend_of, select
from qgrad_jax._arrays.form import Form
from qgrad_jax._arrays.types import Array
from qgrad_jax._calculus.tally import Tally
from qgrad_jax._methods.protocol import Step
from qgrad_jax._methods.request import Request
from qgrad_jax._problem.limits import Limits
from qgrad_jax._runs.outcome import Estimate, Outcome

SEARCH, RACE, TEST, REPORT = map(np.int32, range(4))

# A report has at least so many evaluations, or one in so many of those spent. A race has as many.
_FEWEST, _ONE_IN = 6, 100
_SEARCH_PER_REPORT = 8
"""In reports. The next pause also waits until the evaluations have grown by half."""
_FEWEST_AT_THE_END, _AT_THE_END_ONE_IN, _AT_MOST_ONE_IN = 64, 25, 3
"""The budget that the last assessment keeps back."""
_FEWEST_TESTED, _TESTED_ONE_IN, _FEWEST_EQUAL = 24, 8, 400
"""A few values of a skewed cost are often all low, and close together too. If they are all equal,
the noise may be a rare event that they have missed."""
_ERRORS_TO_WIN = 2
"""The answer so far must be clearly better, since the method has learned more since then."""
_MOST_RESTORATIONS = 10


class Assessment(NamedTuple):
    stage: Array
    take: Array
    """The evaluations of the next iteration, if that is not the method's."""
    planned: Array
    """Once it is, new limits do not change that iteration, for which values may have been told."""
    due: Array
    """The `nfev` from which the next one may begin."""
    quota: Array
    seen: Array
    """In this stage, of each point."""
    last: Array
    keeps: Array
    """Whether the answer so far has won the race."""
    own: Tally
    rival: Tally
    lead: Tally
    """Of the answer so far, in the race."""
    restorations: Array
    tested: Estimate
    finished: Array
    sample: Array
    """The first that the method's next iteration gets."""

    @classmethod
    def at_first(cls, evaluation: Array, zero: Array) -> Self:
        xp, empty = backend_of(evaluation), Tally.empty(evaluation)
        no, small = xp.zeros((), bool), xp.zeros((), np.int32)
        return cls(
            *(small + SEARCH, zero, no, zero - 1, zero, zero, no, no),
            *(empty, empty, Tally.empty(evaluation[:1])),
            *(small, Estimate.of_one(evaluation[0]), small, xp.zeros((), np.uint32)),
        )

    def searching(self, step: Step[Any], frames: int) -> Step[tuple[Any, Self]]:
        """The method's iteration, with even samples.

        A point that it asks for alone is the centre of its next probes, and so has their sample.
        """
        request, sample = next(step), self.sample
        later = sample + np.uint32(2 * frames)
        while True:
            alone = request.size == request.point_count == 1
            own = sample if request.samples is None else sample + 2 * request.samples
            answer = yield request._replace(samples=later if alone else own)
            try:
                request = step.send(answer)
            except StopIteration as end:
                moved = answer.values[0] < np.inf if alone else np.True_
                return end.value, self._replace(sample=select(moved, later, sample))

    def assessing(self, own: Array, rival: Array, nfev: Array, width: int) -> Step[Self]:
        """An iteration in place of the method's, with odd samples."""
        xp, racing = backend_of(own), self.stage == RACE
        slots = xp.arange(width, dtype=np.uint32)
        rivals = racing & (slots % 2 == 1)
        answer = yield Request(
            points=xp.where((rivals | self.keeps)[:, None], rival[None], own[None]),
            wanted=slots < self.take.astype(np.uint32),
            samples=2 * (nfev.astype(np.uint32) + xp.where(rivals, slots - 1, slots)) + 1,
        )
        rows = xp.concatenate([answer.values[:, None], answer.vectors], axis=1)
        rows = xp.where(answer.values[:, None] < np.inf, rows, np.nan)
        return self._replace(
            seen=self.seen + select(racing, self.take // 2, self.take),
            own=self.own.plus(xp.where(rivals[:, None], np.nan, rows)),
            rival=self.rival.plus(xp.where(rivals[:, None], rows, np.nan)),
            lead=self.lead.plus(rows[::2, :1] - rows[1::2, :1]),
        )

    def anew(self, stage: Array, quota: Array) -> Self:
        empty, lead = Tally.empty(self.own.mean), Tally.empty(self.lead.mean)
        return self._replace(
            stage=stage, quota=quota, seen=0 * self.seen, own=empty, rival=empty, lead=lead
        )

    @property
    def error(self) -> Array:
        """Values that are all equal may have missed a rare event, so an earlier error stands."""
        stands = (self.own.size[0] == 0) & (self.tested.error < np.inf)
        return backend_of(stands).where(stands, self.tested.error, self.own.error[0])[()]

    def value_of(self, tally: Tally) -> Array:
        """Infinite if most evaluations failed."""
        mostly = 2 * tally.count[0] >= backend_of(tally.count).maximum(self.seen, 1).astype(
            tally.count.dtype
        )
        return backend_of(tally.count).where(mostly, tally.mean[0], np.inf)[()]


class Planner(NamedTuple):
    """Says what the next iteration of a run does. Each rule may end one stage and begin another."""

    outcome: Outcome
    limits: Limits
    form: Form
    cost: int
    """Of an iteration of the method."""
    width: int
    batch: int

    def begun(self, now: Assessment) -> Assessment:
        xp, nfev, left, size = backend_of(now.due), self.outcome.nfev, self._left, self._size
        # A start that seems to meet the target is tested at once.
        first = xp.where(self.outcome.best_fun <= self.limits.target, 0, _SEARCH_PER_REPORT * size)
        now = now._replace(due=xp.where(now.due < 0, first, now.due)[()])
        last = left - self.cost < self._reserve
        due = (nfev >= now.due) & (left - 2 * size > 2 * self._reserve)
        racing = now.anew(RACE, xp.maximum(select(last, left // 5, size // 2), 2))
        racing = racing._replace(last=last, keeps=np.False_, restorations=0 * now.restorations)
        return select((now.stage == SEARCH) & (last | due) & (left >= _FEWEST), racing, now)

    def restoring(self, now: Assessment) -> Array:
        """Whether the point clearly misses a constraint, and there is time to move it and retry."""
        room = (now.restorations < _MOST_RESTORATIONS) & (self._left >= 3 * now.quota)
        misses = (self._miss(now.own, now.own.margin) > 0) & (now.value_of(now.own) < np.inf)
        return (now.stage == RACE) & room & misses

    def raced(self, now: Assessment) -> Assessment:
        xp, both = backend_of(now.own.mean), (now.own, now.rival)
        own, rival = (
            xp.where(now.value_of(each) < np.inf, self._miss(each, each.margin), np.inf)
            for each in both
        )
        ahead = now.lead.mean[0] > _ERRORS_TO_WIN * now.lead.plain_error[0]
        # It must not be ahead by a miss that is too small to prove.
        ahead &= self._miss(now.rival, 0 * now.rival.mean) <= self._miss(now.own, 0 * now.own.mean)
        keeps = (rival < own) | ((rival == own) & ahead)
        decided = now._replace(stage=TEST, keeps=keeps, own=select(keeps, now.rival, now.own))
        over = (now.seen >= now.quota) | (self._left < _FEWEST - 2)
        return select((now.stage == RACE) & over & (now.seen > 0), decided, now)

    def tested(self, now: Assessment) -> Assessment:
        """It goes on while the means meet the target and the constraints, but not yet clearly."""
        xp, value, target = backend_of(now.seen), now.value_of(now.own), self.limits.target
        margin = now.own.margin * (1 + _FEWEST_TESTED / 2 / xp.maximum(now.own.count, 1))
        fewest = xp.maximum(self.outcome.nfev // _TESTED_ONE_IN, _FEWEST_TESTED)
        varies = now.own.size.any()
        enough = xp.where(varies, fewest, xp.maximum(fewest, _FEWEST_EQUAL))
        spare = self._left - select(now.last, 0 * now.seen, self._reserve)
        most = xp.minimum(xp.maximum(enough, 2 * _FEWEST_TESTED), (spare + now.seen) // 2)
        # The last assessment has a budget of its own.
        proved = now.seen >= select(now.last & varies, xp.minimum(enough, most), enough)
        proved &= self._are_clearly_met(now.own.mean, margin)
        ceiling = xp.where(proved, value + margin[0], np.inf)[()]
        open_ = (value <= target) & (ceiling > target) & (now.seen < most)
        open_ &= self._miss(now.own, 0 * margin) == 0
        size = xp.maximum(self._size, select(ceiling <= target, now.seen, 0 * now.seen))
        reporting = now.anew(REPORT, select(now.last, self._left, xp.minimum(size, self._left)))
        reporting = reporting._replace(tested=Estimate(now.error, value, ceiling))
        longer = now._replace(quota=xp.minimum(2 * now.seen, most))
        ended = (now.stage == TEST) & ((now.seen >= now.quota) | (self._left < _FEWEST))
        return select(ended, select(open_ & (self._left >= _FEWEST), longer, reporting), now)

    def reported(self, now: Assessment, point: Array) -> tuple[Assessment, Outcome]:
        xp, old, own = backend_of(now.seen), self.outcome, now.own
        value, tested = now.value_of(own), now.tested._replace(error=now.error)
        new = old._replace(
            best_x=select(now.keeps, old.best_x, point),
            best_fun=value,
            best_vector=own.mean[1:],
            estimate=tested._replace(error=xp.where(value < np.inf, tested.error, np.inf)[()]),
        )
        if old.feasibility is not None:
            granted = own.margin[1 : 1 + self.form.constraints]
            new = new._replace(feasibility=old.feasibility._replace(granted=granted))
        due = old.nfev + xp.maximum(old.nfev // 2, _SEARCH_PER_REPORT * self._size)
        searching = now._replace(stage=SEARCH, due=due, tested=tested, finished=now.finished + 1)
        ended = (now.stage == REPORT) & (now.seen >= now.quota)
        return select(ended, (searching, select(now.seen > 0, new, old)), (now, old))

    def sized(self, now: Assessment) -> Assessment:
        xp, points = backend_of(now.seen), 1 + (now.stage == RACE).astype(now.seen.dtype)
        each = xp.minimum(now.quota - now.seen, xp.minimum(self._left, self.width) // points)
        if self.form.constraints:  # A miss should show before much is spent on the point.
            each = xp.where(now.stage == RACE, xp.minimum(each, xp.maximum(now.seen, 2)), each)
        return now._replace(take=xp.maximum(each, 1) * points, planned=np.True_)

    def _miss(self, tally: Tally, margin: Array) -> Any:
        """The most by which a mean constraint is missed, beyond its tolerance and this margin."""
        if (feasibility := self.outcome.feasibility) is None:
            return 0 * tally.count[0]
        xp, misses = backend_of(margin), self.form.violations(tally.mean[1:])
        allowed = xp.maximum(feasibility.tolerances, margin[1 : 1 + len(misses)])
        return xp.where(misses > allowed, misses, 0).max()

    def _are_clearly_met(self, mean: Array, margin: Array) -> Any:
        if (feasibility := self.outcome.feasibility) is None:
            return np.True_
        above, below = (self.form.violations((mean + side)[1:]) for side in (margin, -margin))
        return ((above <= feasibility.tolerances) & (below <= feasibility.tolerances)).all()

    @property
    def _left(self) -> Array:
        return self.limits.max_evals - self.outcome.nfev

    @property
    def _size(self) -> Array:
        nfev = self.outcome.nfev
        return backend_of(nfev).maximum(nfev // _ONE_IN, max(_FEWEST, self.batch))

    @property
    def _reserve(self) -> Array:
        xp, budget = backend_of(self.outcome.nfev), self.limits.max_evals
        fewest = xp.minimum(max(_FEWEST_AT_THE_END, 2 * self.batch), budget // _AT_MOST_ONE_IN)
        return xp.maximum(xp.maximum(budget // _AT_THE_END_ONE_IN, fewest), _FEWEST)
