"""A descent on noisy secants, which sets the length of its probes apart from that of its steps.

Without noise the two shrink together. Once the probes' rises sink into the noise, they stay as long
as they are, and only the steps shrink: that averages over ever more evaluations. The steps follow
their own correlation, as in CMA-ES, and the metric follows the curvature along each pair.
"""

from typing import NamedTuple, Self

import numpy as np

from qgrad_jax._arrays.backends import backend_of
from qgrad_jax._arrays.types import Array
from qgrad_jax._arrays.vectors import clip, matmul, norm
from qgrad_jax._calculus.secants import divide_or_zero as over
from qgrad_jax._methods.noisy.frames import Frames, changed, through
from qgrad_jax._methods.region import Region

_DENSE_VARIABLES = 100
"""Above this, noise lets only a diagonal metric be learned."""
_LONGEST_STEP, _LEAST_GAIN = 0.6, 1e-4
_MOST_SPREAD, _WIDEST_FOR_NOISE, _LEAST_INTEGER_SPREAD = 0.4, 0.3, 0.3
"""The first two are in scales of the problem."""
_DOUBT, _DOUBT_WITH_A_KEY, _HASTE, _MOST_NOISE = 300, 3, 2, 100
_SHAKING, _PATIENCE = 3, 12
"""Noise lengthens the steps until the gain falls, so that they leave shallow basins. It also
lengthens the running mean of the iterates."""

# Each rate is for a gain of 1, and falls with it.
_SCALE_RATE, _NOISE_RATE, _PATH_RATE, _AVERAGING_RATE = 0.6, 0.1, 0.25, 3
_STEP_RATE, _PROBE_RATE = 0.4, 0.06
_CURVATURE_RATE, _DIAGONAL_RATE, _VALLEY_RATE = 0.16, 0.006, 0.25

_COOLING = 0.4
"""Steps that are not correlated at all shrink by this, so that the gain falls as 1 / t."""
_RUGGEDNESS = 0.15
"""The share of a slope that counts as noise though it repeats. So probes span ripples."""
_WANTED_RISE, _ALL_NOISE = 1.1, 0.8
"""In slopes, at a gain of 1. The share of noise is only an estimate, so this much counts as all."""
_CAUTION = 0.5
"""For each variable: how much the scatter of the curvatures slows the metric."""
_KNEE, _GAIN_OF_A_MEAN = 1.5, 0.15
"""Values beyond the knee, in their usual spread, count by their logarithm: a steep wall must not
set the step. Past this gain the knee recedes quickly, since the mean is to be minimized."""


class Descent(NamedTuple):
    """Its points are unfolded: see `Region.fold`."""

    x: Array
    average: Array
    metric: Array
    """Takes a direction to an offset. A vector stands for a diagonal."""
    pace: Array
    """The longest step, in probes."""
    gain: Array
    least_gain: Array
    """The share of that which a step takes now, and the least so far."""
    age: Array
    slope: Array
    rise: Array
    scatter: Array
    """Over a probe's length: the size of the odd part of the values, the mean of their even part,
    and the size of what differs from that mean."""
    noise: Array
    """Its share of the square of `slope`."""
    narrowed: Array
    """The logarithm of the factor by which the probes are shorter than they have ever been."""
    stride: Array
    """The mean square of the steps, in their own units."""
    path: Array
    valley: Array
    """Two fading sums of the steps: one sets their length, the other stretches the metric."""

    @classmethod
    def at(cls, x: Array, spread: Array, pace: Array) -> Self:
        xp = backend_of(x)
        metric = xp.diag(spread) if len(x) <= _DENSE_VARIABLES else spread
        zero, one, zeros = xp.zeros((), x.dtype), xp.ones((), x.dtype), xp.zeros_like(x)
        gains = dict.fromkeys(("gain", "least_gain", "stride"), one)
        unknown = dict.fromkeys(("age", "slope", "rise", "scatter", "noise", "narrowed"), zero)
        pace = _LONGEST_STEP * pace * one
        return cls(x, x, metric, pace, path=zeros, valley=zeros, **gains, **unknown)

    @property
    def spread(self) -> Array:
        """Of the probes, in each variable."""
        metric = self.metric
        return metric if metric.ndim == 1 else backend_of(metric).sqrt((metric**2).sum(axis=1))

    @property
    def memory_rate(self) -> Array:
        xp = backend_of(self.gain)
        rate = _SCALE_RATE * xp.minimum(self.gain, 3 * self.least_gain) ** 0.75
        return xp.maximum(rate / xp.maximum(self.noise, 1), 1 / (self.age + 1))


class Secants(NamedTuple):
    directions: Array
    lengths: Array
    sides: Array
    """Above the centres."""
    again: Array
    """The odd part of the first pair, with another key."""


def measured(old: Descent, secants: Secants, frames: Frames) -> tuple[Descent, Array, Array]:
    """Also gives the way down, of about unit length, and how each pair bends beyond the others."""
    xp, (directions, lengths, sides, _) = backend_of(old.x), secants
    odd, even, again = _odd_and_even(old, secants)
    rise = even.sum() / (lengths**2).sum()
    bends, rate = even - rise * lengths**2, old.memory_rate
    slope = _blended(old.slope, odd, rate)
    # A rare, large draw must count in full, but not a steep wall that both keys meet.
    first = (sides[0, 0] - sides[1, 0]) / 2
    wall = xp.minimum(abs(first), abs(secants.again)) / 2
    usual = xp.maximum(xp.where(old.age > 0, old.slope, slope), wall)
    noise = xp.minimum(over(secants.again - first, usual) ** 2 / 2, _MOST_NOISE)
    new = old._replace(
        age=old.age + 1,
        slope=slope,
        rise=old.rise + rate * (rise - old.rise),
        scatter=_blended(old.scatter, bends, rate),
        noise=old.noise + _NOISE_RATE * old.gain**0.5 * (noise - old.noise),
    )
    odd = xp.concatenate([(odd[:1] + again) / 2, odd[1:]])
    return new, -matmul(over(odd, slope) * lengths, directions) / frames.pairs**0.5, bends


def step_length(descent: Descent, frames: Frames) -> Array:
    """For a way down of unit length, in the coordinates of the directions."""
    shaking = 1 + _SHAKING * backend_of(descent.x).minimum(descent.noise, 1) * descent.gain
    return shaking * descent.gain * descent.pace * (frames.size / frames.count) ** 0.5


def moved(
    old: Descent,
    down: Array,
    directions: Array,
    bends: Array,
    blur: Array,
    frames: Frames,
    region: Region,
) -> tuple[Descent, Array]:
    """Also gives the factor by which the metric has changed. `blur` is as in `Multipliers`."""
    xp, seen = backend_of(old.x), min(frames.pairs / frames.n, 1)
    x = old.x + through(old.metric, step_length(old, frames) * down)
    rate = _AVERAGING_RATE * old.gain * seen / (1 + _PATIENCE * xp.minimum(old.noise, 1) ** 2)
    average = old.average + xp.minimum(rate, 1) * (x - old.average)
    stride = old.stride + old.memory_rate * ((down**2).sum() - old.stride)
    heading, reach = over(down, xp.sqrt(stride)), region.reach(x)
    widest = _widest(old, reach, frames, region)
    new, growth = _paced(
        old._replace(x=x, average=average, stride=stride), heading, seen, blur, widest
    )
    new, change = _stretched(new, heading, directions, bends, frames)
    most = xp.maximum(_MOST_SPREAD * reach, widest)
    return _within_limits(new, growth * change, most, region), growth * change


def _widest(descent: Descent, reach: Array, frames: Frames, region: Region) -> Array:
    """The spread up to which noise may widen the probes. A guessed scale may be far too small."""
    xp, boxed = backend_of(reach), _WIDEST_FOR_NOISE * region.near
    if not frames.keyed:  # Only longer probes can beat such noise.
        guess = xp.maximum(_WIDEST_FOR_NOISE * reach, _DOUBT * region.near)
        return xp.where(region.guessed, guess, boxed)
    # They narrow as the descent settles, since wide probes shift the minimum of a skewed cost.
    share = _DOUBT_WITH_A_KEY * descent.least_gain
    outrun = norm(over(reach, region.near)) / frames.n**0.5
    guess = share * xp.maximum(reach, outrun * region.near)
    return xp.where(region.guessed, guess, xp.minimum(boxed, share * region.near))


def _odd_and_even(descent: Descent, secants: Secants) -> tuple[Array, Array, Array]:
    xp, sides = backend_of(descent.x), secants.sides
    ordered = xp.sort(sides.reshape(-1))
    usual = xp.maximum(
        ordered[len(ordered) // 2] - ordered[0],
        xp.maximum(descent.noise, descent.noise**0.5) * descent.slope,
    )
    knee = _KNEE * usual / descent.gain**0.5 * (1 + (_GAIN_OF_A_MEAN / descent.least_gain) ** 4)

    def eased(values: Array) -> Array:
        above = values - ordered[0]
        return xp.where(knee > 0, xp.sign(above) * knee * xp.log1p(over(abs(above), knee)), above)

    (ahead, behind), middle = eased(sides), sides[:, 0].mean()
    again = eased(middle + secants.again) - eased(middle - secants.again)
    return (ahead - behind) / 2, (ahead + behind) / 2 - eased(0 * middle), again / 2


def _paced(
    old: Descent, heading: Array, seen: float, blur: Array, widest: Array
) -> tuple[Descent, Array]:
    """With the new gain. Also gives the factor by which the probes grow."""
    xp, fading = backend_of(old.x), _PATH_RATE * old.gain * seen**0.5
    weight = xp.sqrt(fading * (2 - fading))
    agreement = weight * (old.path * heading).sum() - _COOLING * fading * seen
    steps = _STEP_RATE * clip(agreement, -1, 1)

    noise = xp.minimum(old.noise, 1)
    wanted = _WANTED_RISE * xp.sqrt(old.gain * (old.noise + _RUGGEDNESS * (1 - noise)))
    signal = xp.maximum(over(old.rise, old.slope), xp.sqrt(xp.maximum(1 - noise / _ALL_NOISE, 0)))
    shortfall = xp.maximum((wanted - signal) / (wanted + signal), xp.minimum(3 * blur - 1, 1))
    probes = _PROBE_RATE * old.gain**0.25 * seen**0.5 * shortfall
    excess = xp.log(over(old.spread, widest).max())
    probes = xp.minimum(probes, xp.maximum(-excess, -_PROBE_RATE))
    # If no length so far has shown anything, the steps are too short as well.
    beyond = xp.maximum(probes - old.narrowed, 0)
    probes, steps = probes + _HASTE * beyond, steps + (1 + _HASTE) * beyond
    probes = xp.maximum(probes, xp.log(old.gain) + steps)
    gain = clip(old.gain * xp.exp(steps - probes), _LEAST_GAIN, 1)
    path = (1 - fading) * old.path + weight * heading
    new = old._replace(
        gain=gain,
        least_gain=xp.minimum(old.least_gain, gain / xp.maximum(old.noise - 1, 1)),
        path=path,
    )
    return new._replace(narrowed=xp.maximum(old.narrowed - probes, 0)), xp.exp(probes)


def _stretched(
    old: Descent, heading: Array, directions: Array, bends: Array, frames: Frames
) -> tuple[Descent, Array]:
    """With the new valley. Also gives the factor by which the metric changes its shape."""
    xp, n, pairs = backend_of(old.x), frames.n, frames.pairs
    size = xp.hypot(old.rise, (_CAUTION * n) ** 0.5 * old.scatter)
    # Many pairs may correct the metric sooner, but by no more than it is wrong.
    votes = over(bends, size) * old.gain**0.5 * min(frames.count**-0.5, n * (n + 2) / pairs)
    diagonal = -_DIAGONAL_RATE * n * matmul(votes, directions**2)
    if old.metric.ndim == 1:
        return old, xp.exp(clip(diagonal - diagonal.mean(), -1, 1))
    fading, identity = 4 / (n + 4) * old.gain, np.eye(n, dtype=old.x.dtype)
    valley = (1 - fading) * old.valley + xp.sqrt(fading * (2 - fading) * n) * heading
    squared = (valley**2).sum()
    along = (valley[:, None] * valley[None] - identity * squared / n) / xp.maximum(
        1, squared / (3 * n)
    )
    stretch = identity * diagonal[None] - _CURVATURE_RATE * matmul(
        directions.T * votes[None], directions
    )
    stretch += _VALLEY_RATE * old.gain * frames.size**0.5 / (n + 1.3) ** 2 * along
    # Three terms of the matrix exponential: positive definite, and close, as `stretch` is small.
    return old._replace(valley=valley), identity + stretch + matmul(stretch, stretch) / 2


def _within_limits(old: Descent, change: Array, most: Array, region: Region) -> Descent:
    new = old._replace(metric=changed(old.metric, change))
    xp, dense, spread = backend_of(old.x), old.metric.ndim == 2, new.spread
    wanted = xp.minimum(spread, most)
    if region.integer is not None:
        wanted = xp.where(region.integer, xp.maximum(wanted, _LEAST_INTEGER_SPREAD), wanted)
    factors = over(wanted, spread)
    return new._replace(metric=new.metric * (factors[:, None] if dense else factors))


def _blended(size: Array, values: Array, rate: Array) -> Array:
    largest = abs(values).max()
    return running_size(size, largest * norm(over(values, largest)) / len(values) ** 0.5, rate)


def running_size(size: Array, new: Array, rate: Array) -> Array:
    """A running root mean square, without overflow."""
    xp = backend_of(size)
    return xp.hypot(xp.sqrt(1 - rate) * size, xp.sqrt(rate) * new)
