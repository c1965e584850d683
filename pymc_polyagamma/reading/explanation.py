"""A readable account of what is taken from a model, what is left, and why."""

import html
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from pymc_polyagamma.core.chains import recipe, sampler
from pymc_polyagamma.core.propriety import check_propriety
from pymc_polyagamma.core.systems.layout import SystemLayout
from pymc_polyagamma.errors import NotConjugateError, before_first_draw
from pymc_polyagamma.reading import advice, detection, given_model

_WIDTH = 100
_ROUTES = {
    "columns": "one column at a time, which costs only the design's entries",
    "rows": "all at once, through a matrix of rows by rows",
    "blocks": "in whole blocks, whose precision is factorised",
}
_DEFAULT_DRAWS = 5500  # Four chains, with their tuning.
_BYTES_PER_RESULT = 8 * 4000 * 2.5  # Of one element. The result has copies of the states.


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
        sections = {
            "Likelihoods": self.likelihoods,
            "Updated by PolyaGammaGibbs": self.updated,
            "Left to other steps": self.left,
        }
        return [(title, entries) for title, entries in sections.items() if entries]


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
    if reason := advice.why_nuts_alone(model, found):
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
