"""The random stream of compiled code: its words, and deviates that hold at large parameters.

A stream is one array that holds `LANES` SFC64 generators (Doty-Humphrey's, as in NumPy) side by
side, so that vector instructions can advance them together. Single draws use the first.
"""

import math

import numpy as np

from pymc_polyagamma.core.arrays import Vector, Words, aligned_zeros
from pymc_polyagamma.core.compiled.jit import inlined, routine
from pymc_polyagamma.core.compiled.struct import Struct

LANES = 64
# Where each of the lanes' four state words begins.
_A, _B, _C, _COUNT, _SIZE = (word * LANES for word in range(5))

# SplitMix64's increment and multipliers (Steele, Lea and Flood 2014; Stafford's variant 13).
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIX_FIRST = np.uint64(0xBF58476D1CE4E5B9)
_MIX_SECOND = np.uint64(0x94D049BB133111EB)

# The base of the 256-layer normal ziggurat ends here (Marsaglia and Tsang 2000).
_TAIL = 3.6541528853610088
SMALLEST_HAT_MEAN = 10.0


def _normal_ziggurat() -> tuple[Vector, Vector]:
    """Return the half-widths and floors of 256 layers of equal area that cover exp(−x²/2)."""
    floors = [0.0, math.exp(-(_TAIL**2) / 2)]
    area = _TAIL * floors[1] + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    widths = [area / floors[1], _TAIL]
    for _ in range(254):
        floors.append(floors[-1] + area / widths[-1])
        widths.append(math.sqrt(-2 * math.log(floors[-1])))
    return np.array([*widths, 0.0]), np.array([*floors, 1.0])


_WIDTHS, _FLOORS = _normal_ziggurat()


def new_stream(rng: np.random.Generator | None = None) -> Words:
    """Return a stream seeded from `rng`, or a blank to overwrite. The array is its whole state."""
    stream = aligned_zeros(_SIZE).view(np.uint64)
    stream[:] = rng.integers(2**64, size=_SIZE, dtype=np.uint64) if rng else 0
    return stream


@inlined
def _mix(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> 30)) * _MIX_FIRST
    word = (word ^ (word >> 27)) * _MIX_SECOND
    return word ^ (word >> 31)


@routine
def seed_stream(stream: Words, key: int, counter: int) -> None:
    """Overwrite `stream` with the one that belongs to this key and counter."""
    # Two hashes with a round between them, so that no two pairs give shifted copies of one state.
    first = _mix(np.uint64(key) + _GOLDEN)
    second = _mix(first + np.uint64(counter) * _GOLDEN)
    for index in range(len(stream)):
        stream[index] = _mix(_mix(second + np.uint64(index) * _GOLDEN) ^ first)


@inlined
def next_word(stream: Words, lane: int) -> np.int64:
    """Return 64 random bits from one lane. A loop over the lanes vectorises."""
    b, c, count = stream[_B + lane], stream[_C + lane], stream[_COUNT + lane]
    word = stream[_A + lane] + b + count
    stream[_A + lane] = b ^ (b >> 11)
    stream[_B + lane] = c + (c << 3)
    stream[_C + lane] = ((c << 24) | (c >> 40)) + word
    stream[_COUNT + lane] = count + np.uint64(1)
    return np.int64(word)


@inlined
def uniform(stream: Words, lane: int = 0) -> float:
    """Return a uniform deviate that is never 0 or 1."""
    return (next_word(stream, lane) >> 12) * 2.0**-52 + (0.5 + 2.0**-53)


@routine
def _settle_normal(stream: Words, word: np.int64) -> float:
    """Accept or reject the word's point in the ziggurat, and repeat until one is accepted."""
    while True:
        layer = word & 255
        x = (word >> 11) * 2.0**-52 * _WIDTHS[layer]
        if abs(x) < _WIDTHS[layer + 1]:
            return x
        if layer == 0:
            break
        height = _FLOORS[layer] + uniform(stream) * (_FLOORS[layer + 1] - _FLOORS[layer])
        if height < math.exp(-0.5 * x * x):
            return x
        word = next_word(stream, 0)
    while True:  # The tail, by rejection from a Rayleigh tail (Marsaglia 1964).
        far = math.sqrt(_TAIL * _TAIL - 2.0 * math.log(uniform(stream)))
        if uniform(stream) * far < _TAIL:
            return far if x > 0.0 else -far


@inlined
def normal(stream: Words) -> float:
    """Return a standard normal deviate."""
    word = next_word(stream, 0)
    layer = word & 255
    x = (word >> 11) * 2.0**-52 * _WIDTHS[layer]
    return x if abs(x) < _WIDTHS[layer + 1] else _settle_normal(stream, word)


class Random(Struct):
    """The two commonest draws are methods, so that each is compiled only once."""

    stream: Words

    def __init__(self, stream: Words) -> None:
        self.stream = stream

    def uniform(self) -> float:
        return uniform(self.stream)

    def fill_normal(self, target: Vector) -> None:
        """Fill `target` with standard normal deviates."""
        stream = self.stream
        for index in range(len(target)):
            target[index] = normal(stream)


@inlined
def log_poisson(count: float, mean: float) -> float:
    """Return the log probability of `count`, with an error of about 1e-16·|count − mean|."""
    if count < 40.0:
        return count * math.log(mean) - mean - math.lgamma(count + 1.0)
    square = 1.0 / (count * count)
    stirling = (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))) / count
    deviance = count * math.log1p((count - mean) / mean) - (count - mean)
    return -deviance - stirling - 0.5 * math.log(2.0 * math.pi * count)


@inlined
def poisson_hat(mean: float) -> tuple[float, float, float, float]:
    """Return a, b, 1/α and v_r of the transformed rejection method PTRS (Hörmann 1993).

    With the published constants the hat and the squeeze each miss by up to 0.6% at some means,
    so both are moved outwards.
    """
    b = 0.931 + 2.53 * math.sqrt(mean)
    height, sure = 1.1239 + 1.1328 / (b - 3.4), 0.9277 - 3.6224 / (b - 2.0)
    return 0.02483 * b - 0.059, b, 1.01 * height, 0.98 * sure


@inlined
def poisson(stream: Words, mean: float) -> float:
    """Return a Poisson deviate, as a float."""
    if mean < SMALLEST_HAT_MEAN:
        count, mass = 0.0, math.exp(-mean)
        left = uniform(stream) - mass
        while left > 0.0 and mass > 1e-18:  # Rounding may leave the masses just short of 1.
            count += 1.0
            mass *= mean / count
            left -= mass
        return count
    a, b, height, sure = poisson_hat(mean)
    while True:
        u, v = uniform(stream) - 0.5, uniform(stream)
        edge = 0.5 - abs(u)
        count = np.floor((2.0 * a / edge + b) * u + 0.43 + mean)
        if edge >= 0.07 and v <= sure:
            return count
        hat = height / (a / (edge * edge) + b)
        if count >= 0.0 and math.log(v * hat) <= log_poisson(count, mean):
            return count


@inlined
def gamma(stream: Words, shape: float) -> float:
    """Return a gamma deviate of rate 1 (Marsaglia and Tsang 2000)."""
    scale = 1.0
    if shape < 1.0:
        scale = math.exp(math.log(uniform(stream)) / shape)
        shape += 1.0
    d = shape - 1 / 3
    c = 1.0 / math.sqrt(9.0 * d)
    while True:
        x, u = normal(stream), uniform(stream)
        t = c * x
        # This is (1 + t)³ − 1. Forming the cube first would lose d·1e-16 from the test.
        rise = t * (3.0 + t * (3.0 + t))
        if t > -1.0 and (
            u < 1.0 - 0.0331 * (x * x) * (x * x)
            or math.log(u) < 0.5 * x * x + d * (3.0 * math.log1p(t) - rise)
        ):
            return scale * d * (1.0 + t) * (1.0 + t) * (1.0 + t)


@inlined
def inverse_gaussian(shape: float, deviate: float, coin: float) -> float:
    """Turn a normal and a uniform deviate into an inverse Gaussian one of mean 1.

    The method is that of Michael, Schucany and Haas (1976).
    """
    half = 0.5 * deviate * deviate / shape
    # The two roots are reciprocals. The usual formula gives the smaller one, and cancels.
    larger = 1.0 + half + math.sqrt(half * (half + 2.0))
    smaller = 1.0 / larger
    return smaller if coin * (1.0 + smaller) <= 1.0 else larger
