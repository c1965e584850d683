"""The random stream of compiled code: words, uniforms and normals.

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


def new_stream(rng: np.random.Generator) -> Words:
    """Return a stream seeded from `rng`. A copy of the array is a copy of the stream."""
    stream = aligned_zeros(_SIZE).view(np.uint64)
    stream[:] = rng.integers(2**64, size=_SIZE, dtype=np.uint64)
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
