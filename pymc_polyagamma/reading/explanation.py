"""A readable account of what is taken from a model, what is left, and whether it is worth it."""

import html
import math
import textwrap
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS
from pytensor.graph.traversal import ancestors

from pymc_polyagamma.core.chains import recipe, sampler
from pymc_polyagamma.core.propriety import check_propriety
from pymc_polyagamma.core.systems.layout import SystemLayout
from pymc_polyagamma.errors import NotConjugateError, before_first_draw
from pymc_polyagamma.graph.traversal import inputs_of
from pymc_polyagamma.reading import detection, given_model
from pymc_polyagamma.reading.detection import Detection

_MOST_NAMED = 3
_WIDTH = 100
_ROUTES = {
    "columns": "one column at a time, which costs only the design's entries",
    "rows": "all at once, through a matrix of rows by rows",
    "blocks": "in whole blocks, whose precision is factorised",
}
_DEFAULT_DRAWS = 5500  # Four chains, with their tuning.
_BYTES_PER_RESULT = 8 * 4000 * 2.5  # Of one element. The result has copies of the states.


def left_to_nuts(model: pm.Model, detection: Detection) -> list[Any]:
    """List the random variables that we leave, and for which PyMC would choose NUTS."""
    methods = [each for each in STEP_METHODS if not each.__module__.startswith("pymc_polyagamma")]

    def chosen(rv: Any) -> Any:
        return max(methods, key=lambda each: each._competence(rv, rv.dtype.startswith("float")))

    return [rv for rv in model.free_RVs if rv.name in detection.left and chosen(rv) is pm.NUTS]


def why_nuts_alone(
    model: pm.Model, detection: Detection, spoken_for: Collection[Any] = ()
) -> str | None:
    """Say why PyMC's default sampler is the quicker choice, or return None if it is not.

    NUTS evaluates the whole density at each of its steps, whichever variables it moves. Beside our
    step it also runs in PyMC's own loop, with no compiled sampler. That costs nothing only where a
    variable that NUTS cannot take would hold it there anyway.

    `spoken_for` are value variables that the user has given to steps other than NUTS.
    """
    left = left_to_nuts(model, detection)
    left = [rv for rv in left if model.rvs_to_values[rv] not in spoken_for]
    if not left:
        return None
    inputs = {
        x: set(ancestors(inputs_of(model[x]), model.basic_RVs)) for x in detection.likelihoods
    }
    latents = [rv for rv in model.free_RVs if rv.name in detection.roles and rv.dtype[0] != "f"]
    if any(rv in own for rv in latents for own in inputs.values()):
        return None  # PyMC would flip them one at a time, with a whole evaluation for each.
    for name, own in inputs.items():
        if inside := [rv for rv in left if rv in own]:
            return (
                f"NUTS must update {_listed(inside)}, and for that evaluates the likelihood "
                f"{name!r} anyway"
            )
    if model.discrete_value_vars or len(left) < len(detection.left):
        return None
    return f"NUTS must update {_listed(left)}, and for that evaluates every likelihood anyway"


def _listed(variables: list[Any]) -> str:
    names = ", ".join(repr(rv.name) for rv in variables[:_MOST_NAMED])
    return names + (f" and {more} more" if (more := len(variables[_MOST_NAMED:])) else "")


@dataclass(frozen=True, repr=False)
class Explanation:
    """What `explain` found. It prints as text, and shows as tables in a notebook.

    Attributes
    ----------
    summary : str
        The verdict on the model as a whole.
    updated, left : dict
        How each variable that we take is updated, and why each other is not, by name.
    likelihoods : dict
        The family and size of each likelihood that we pass over, by name.
    run : str
        How the coefficients are drawn, and a rough guess at a default run's time and memory.
    """

    summary: str
    updated: dict[str, str]
    left: dict[str, str]
    likelihoods: dict[str, str]
    run: str = ""

    def __repr__(self) -> str:
        lines = [textwrap.fill(x, _WIDTH) for x in (self.summary, self.run) if x]
        for title, entries in self._sections():
            lines += ["", f"{title}:"]
            lines += [
                textwrap.fill(f"  {name}: {text}", _WIDTH, subsequent_indent=" " * 6)
                for name, text in entries.items()
            ]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        cell = '<td style="text-align: left">{}</td>'
        parts = [f"<p>{html.escape(x)}</p>" for x in (self.summary, self.run) if x]
        for title, entries in self._sections():
            rows = (
                f"<tr>{cell.format(f'<code>{html.escape(name)}</code>')}"
                f"{cell.format(html.escape(text))}</tr>"
                for name, text in entries.items()
            )
            parts.append(f"<p><b>{title}</b></p><table>{''.join(rows)}</table>")
        # The classes keep MathJax from reading a name with dollar signs as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def _sections(self) -> list[tuple[str, dict[str, str]]]:
        titles = ("Likelihoods", "Updated by PolyaGammaGibbs", "Left to other steps")
        sections = zip(titles, (self.likelihoods, self.updated, self.left), strict=True)
        return [(title, entries) for title, entries in sections if entries]


def explain(model: pm.Model | None = None, vars: Any = None) -> Explanation:
    """Say which variables `PolyaGammaGibbs` would update, which it would leave, and why.

    It draws nothing, and does not raise for a model that would be refused.

    Parameters
    ----------
    model : pymc.Model, optional
        By default, the model of the enclosing ``with`` block.
    vars : sequence of variables, optional
        As for `PolyaGammaGibbs`.

    Returns
    -------
    Explanation
        Print it, or let a notebook show it.
    """
    model = given_model.pymc_model(model)
    try:
        found = detection.detect(model, vars)
        state = np.zeros(found.problem.size)
        for variable in found.problem.variables:
            variable.write(state, found.initial_point[variable.name])
        with before_first_draw():
            check_propriety(found.problem, state)
            for layout in (layouts := sampler.lay_out(found.problem)):
                recipe.LocalPlan(layout, "auto")
    except detection.RefusalError as error:
        return Explanation(str(error).splitlines()[0], {}, error.left, {})
    except NotConjugateError as error:
        return Explanation(f"Pólya-Gamma sampling refuses this model. {error}", {}, {}, {})
    share = f"{len(found.roles)} of the {len(found.roles) + len(found.left)} free variables"
    summary = f"Pólya-Gamma sampling takes {share if found.left else 'the whole model'}."
    if reason := why_nuts_alone(model, found):
        summary += f" But {reason}. So NUTS alone is quicker, and is what sample() runs."
    run = _describe_run(layouts, state)
    return Explanation(summary, found.roles, found.left, found.likelihoods, run)


def _describe_run(layouts: Sequence[SystemLayout], state: np.ndarray) -> str:
    route = next(words for name, words in _ROUTES.items() if any(x.route == name for x in layouts))
    seconds = _DEFAULT_DRAWS * sum(x.rough_draw_cost() for x in layouts) / 1e9
    size = _BYTES_PER_RESULT * len(state) + sum(x.rough_bytes() for x in layouts)
    return (
        f"The coefficients move {route}. Once compiled, a default run takes roughly "
        f"{float(f'{seconds:.1g}'):,g} s on one core, and {math.ceil(size / 1e6):,} MB."
    )
