"""A model being written: its choices, its PyMC source, and a NumPy twin that simulates its data."""

import warnings
import zlib
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
from scipy import special, stats

MOST_UNKNOWNS = 3  # Continuous ones. The cost of a grid is exponential in their number.
_PRIOR_DRAWS = 30
_LARGEST_OUTCOME = 20_000
_IMPORTS = "import numpy as np\nimport pymc as pm\nimport pytensor.tensor as pt\n"


class Table(dict):
    """Productions by name, each as ``(weight, content)``. The first is the plainest."""

    def __init__(self, name, productions):
        super().__init__(productions)
        self.name = name


class UnfitError(Exception):
    """The choices, or the draw from the prior, make no model that a user could have."""


@dataclass(frozen=True)
class Case:
    """A finished model. `source` defines `model`."""

    seed: int
    source: str
    features: dict  # The production of each slot that did not get its table's plainest.
    productions: frozenset  # Every (table, production) that was used.
    withheld: dict  # For each imputed variable: what was simulated, then other values to try.
    supports: dict = field(default_factory=dict)  # Of the discrete unknowns that are not 0 or 1.

    def build(self):
        names = {}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Data in .* contains missing values")
            warnings.filterwarnings("ignore", "invalid value encountered in cast")
            exec(self.source, names)
        return names["model"]


class Script:
    """What the productions write to.

    Each slot has random numbers of its own, so making one plain leaves the others as they were.
    """

    def __init__(self, seed, attempt, plain, wanted):
        self._key, self._plain, self._wanted = (seed, attempt), plain, wanted
        self._data, self._lines, self._twin, self._missing = {}, [], [], {}
        self._features, self._productions = {}, set()
        self.unknowns = {}  # The kind of each, by name.
        self.supports = {}
        self.room = MOST_UNKNOWNS
        self.outcome = "y"  # The likelihood being written.
        self.rows = 0
        self.model_arguments = ""

    def rng(self, slot):
        return np.random.default_rng([*self._key, zlib.crc32(slot.encode())])

    def pick(self, table, owner=None):
        """Choose a production for `owner`, by default the present likelihood."""
        slot = f"{table.name} of {owner or self.outcome}"
        names, weights = list(table), np.array([weight for weight, _ in table.values()])
        index = self.rng(slot).choice(len(names), p=weights / weights.sum())
        name = names[0 if slot in self._plain else index]
        if self._lacks_wanted() and self._wanted[0] == table.name:
            name = self._wanted[1]
        if name != names[0]:
            self._features[slot] = name
        self._productions.add((table.name, name))
        return table[name][1]

    def one_of(self, slot, *options):
        """Choose a detail that is not worth a table."""
        return options[self.rng(slot).integers(len(options))]

    def data(self, name, values):
        self._data.setdefault(name, np.asarray(values))
        return name

    def write(self, line=None, twin=None):
        self._lines += [line] if line else []
        self._twin += [twin] if twin else []

    def define(self, name, expression):
        self.write(f"{name} = {expression}", f"{name} = {expression}")
        return name

    def require(self, condition):
        self.write(twin=f"require({condition})")

    def declare(self, name, kind, distribution, arguments, draw, size):
        """Add an unknown that has `size` continuous degrees of freedom."""
        if size > self.room:
            raise UnfitError
        self.room -= size
        self.unknowns[name] = kind
        self.write(f'{name} = pm.{distribution}("{name}", {arguments})', f"{name} = {draw}")
        return name

    def observe(self, line, draw):
        self.data(self.outcome, [])
        self.write(line, f"{self.outcome} = {draw}")

    def withhold(self, rows):
        self._missing[self.outcome] = rows

    def finished(self):
        if self.room == MOST_UNKNOWNS or self._lacks_wanted():
            raise UnfitError
        if (
            self.supports
            and len(self.supports) + list(self.unknowns.values()).count("indicator") > 1
        ):
            raise UnfitError  # The grid would have too many states.
        simulated = self._simulated()
        data, withheld = {name: simulated[name] for name in self._data}, {}
        for name, rows in self._missing.items():
            if data[name].dtype.kind == "f":  # It is then one more of the continuous unknowns.
                data[name][rows] = np.nan
                continue
            # Where a probability is 0 or 1, the only possible outcome is one of these.
            others = [0, 1, 2, *(data["n"][rows] if "n" in data else ())]
            withheld[f"{name}_unobserved"] = [data[name][rows], *np.outer(others, [1] * len(rows))]
            data[name] = data[name].astype(float)
            data[name][rows] = np.nan
        lines = [_IMPORTS, *(f"{name} = {_literal(values)}" for name, values in data.items())]
        lines += [f"with pm.Model({self.model_arguments}) as model:"]
        lines += [f"    {line}" for line in self._lines]
        source = "\n".join(lines) + "\n"
        return Case(
            self._key[0],
            source,
            self._features,
            frozenset(self._productions),
            withheld,
            self.supports,
        )

    def _lacks_wanted(self):
        return self._wanted is not None and self._wanted not in self._productions

    def _simulated(self):
        """Run the twin until it draws a point at which the model is valid."""
        twin, rng = compile("\n".join(self._twin), "twin", "exec"), self.rng("simulation")
        for _ in range(_PRIOR_DRAWS):
            names = _TWIN_NAMES | self._data | {"rng": rng, "rows": self.rows}
            try:
                with np.errstate(all="ignore"):
                    exec(twin, names)
                for name in self._data:
                    _require(np.abs(names[name]) <= _LARGEST_OUTCOME)
            except UnfitError:
                continue
            return names
        raise UnfitError


def _literal(values):
    values = np.asarray(values)
    if values.size == 0:
        return f"np.zeros({values.shape}, {'int' if values.dtype.kind == 'i' else 'float'})"
    return f"np.array({values.tolist()})".replace("nan", "np.nan")


def _require(condition):
    if not np.all(condition):
        raise UnfitError


def _between(rng, size, law, arguments, lower=-np.inf, upper=np.inf):
    """Draw from a truncated discrete law, by its inverse distribution function."""
    below, top = law.cdf(lower - 1, *arguments), law.cdf(upper, *arguments)
    _require(top - below > 1e-10)
    draws = law.ppf(rng.uniform(below, top, size), *arguments)
    _require(np.isfinite(draws))
    return draws.astype(int)


def _classes(rng, size, p, trials=1):
    """Count the trials that fall in each class."""
    _require(p >= 0)
    return rng.multinomial(trials, np.broadcast_to(p, (size, np.shape(p)[-1])))


_SHARED = "exp log sqrt tanh maximum minimum sign stack cumsum"
_TWIN_NAMES = {
    "np": np,
    "stats": stats,
    "require": _require,
    "between": _between,
    "classes": _classes,
    "pt": SimpleNamespace(
        **{name: getattr(np, name) for name in _SHARED.split()},
        switch=np.where,
        clip=lambda x, low, high: np.where(x < low, low, np.minimum(x, high)),
        softplus=lambda x: np.logaddexp(0, x),
    ),
    "pm": SimpleNamespace(
        math=SimpleNamespace(
            invlogit=special.expit, invprobit=special.ndtr, softmax=special.softmax
        )
    ),
}
