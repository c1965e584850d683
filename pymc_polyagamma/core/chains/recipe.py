"""The only place that chooses steps, with the operations that each is counted to cost."""

import math
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from pymc_polyagamma.core.adapt import adapters, metric
from pymc_polyagamma.core.adapt.settings import Settings
from pymc_polyagamma.core.arrays import Indices, slots
from pymc_polyagamma.core.geometry import pairing, probing, scales
from pymc_polyagamma.core.geometry.coordinates import (
    BlockCoordinates,
    Coordinates,
    LowRankCoordinates,
    SmoothCoordinates,
)
from pymc_polyagamma.core.geometry.joint import JointCoordinates
from pymc_polyagamma.core.geometry.local import (
    GroupElements,
    HoldEffects,
    LocalElements,
    LocalLayout,
    find_groups,
)
from pymc_polyagamma.core.geometry.scales import CarryFunnel
from pymc_polyagamma.core.kernels import exchange, gibbs, metropolis
from pymc_polyagamma.core.kernels.hmc import HMC, NUTS
from pymc_polyagamma.core.record import LAPLACE, NO_COEFFICIENT
from pymc_polyagamma.core.solvers.solver import Block
from pymc_polyagamma.core.steps import BOOST_STAT, SCALE_STAT, Step, check_order
from pymc_polyagamma.core.systems.density import Conditional, Quadratic
from pymc_polyagamma.core.systems.layout import SystemLayout
from pymc_polyagamma.core.systems.workspace import Workspace
from pymc_polyagamma.core.tall.subsampling import Subsampling

BoostOption = bool | Literal["auto"]
Costs = tuple[float, float]
_CALL_COST, _ELEMENT_COST = 150.0, 20.0


class LocalPlan:
    """How a system's local scales, indicators and groups move. All chains share it."""

    def __init__(
        self, layout: SystemLayout, boost: BoostOption, is_subsampled: bool = False
    ) -> None:
        self.groups = list(find_groups(layout)) if boost and not is_subsampled else []
        self.shrunk: list[tuple[LocalLayout, pairing.Pairs]] = []
        self.plain: list[LocalLayout] = []
        self.flipped = layout.system.indicators
        parts = layout.system.effects, layout.seen_effects(), layout.prior
        can_shrink = layout.rows.is_augmented and not (layout.rows.class_effects or is_subsampled)
        if layout.by_column:
            can_shrink = all(len(rows.predictors) == 1 for rows in layout.system.likelihoods)
        for each in layout.system.local_scales:
            local = LocalLayout(each, *parts)
            if can_shrink and (pairs := pairing.pair_up(local, *parts)):
                self.shrunk.append((local, pairs))
                self.plain += [local] * (not each.is_binary and not layout.can_hold_omega)
            elif each.is_binary:  # An effect cannot be held while its indicator goes to zero.
                self.flipped = np.append(self.flipped, each.indices)
            else:
                self.plain.append(local)
        phases = range(max(1, len(layout.phases)) if layout.by_column else 0)
        shrunk = [pairs for _, pairs in self.shrunk]
        self.singles = [pairing.find_singles(layout, k, shrunk) for k in phases]
        drawn = {k for x in self.singles for k in x.moved.tolist()} if layout.phases else ()
        self.is_all_single = 0 < len(drawn) == layout.system.size


class Recipe:
    """Builds one workspace's `steps`, and the `adapters` that tune them."""

    def __init__(
        self,
        workspace: Workspace,
        plan: LocalPlan,
        assignment: probing.Assignment,
        boost: BoostOption,
        subsampling: Subsampling | None,
        settings: Settings,
    ) -> None:
        self.workspace, self.plan, self.assignment = workspace, plan, assignment
        self.boost, self.subsampling, self.settings = boost, subsampling, settings
        self.layout = layout = workspace.layout
        self.system, self.density = layout.system, workspace.density
        self.given_omega = Quadratic(layout.rows.pattern, layout.effects)
        self.has_angles = np.isin(layout.system.angles, layout.system.scales).any()
        self.tau = ["τ"] if layout.system.precisions else []
        self.prior_cost = _CALL_COST + 2 * layout.effects_cost + layout.prior.cost
        own_cost = (subsampling or layout.rows).evaluate_cost + 2 * layout.design_cost
        self.pass_cost = self.prior_cost + own_cost
        self.adapters: list[adapters.Adapter] = []
        self.steps = [x for x in (self._boosted() if boost else self._plain()) if self._has(x.name)]
        check_order(self.steps)

    def _boosted(self) -> list[Step]:
        return [
            *self._groups(),
            *self._tails(),
            *self._held_coefficients(),
            *self._precisions(),
            *self._given_omega(self.settings.over_relaxation),
            *self._local_scales(),
            *self._stretches(),
            *self._without_omega(),
        ]

    def _plain(self) -> list[Step]:
        """The published Gibbs sampler, with only those other steps that the model cannot lack."""
        steps = [*self._precisions(), *self._given_omega(0.0), *self._local_scales()]
        steps += self._without_omega()
        for step in steps:
            step.is_optional = step.is_repeatable = False
        return steps

    def _has(self, name: str) -> bool:
        return name not in self.settings.omitted

    def _groups(self) -> Iterator[Step]:
        for groups in self.plan.groups:
            elements = GroupElements(self.density, groups)
            indices = elements.indices.astype(np.int64)
            proposal = metropolis.StudentEach(len(indices))
            self.adapters.append(adapters.Marginals(proposal, indices))
            costs = self.pass_cost, self.pass_cost + _ELEMENT_COST * len(indices) / 2
            kernel = metropolis.ElementwiseMetropolis(elements, proposal)
            step = Step("groups", kernel, indices, costs)
            # Tuning would seldom see a heavy tail, and so must not drop the step for one.
            step.is_repeatable, step.is_optional = True, not self.tau
            yield step

    def _precisions(self) -> Iterator[Step]:
        if not (hidden := self.system.precisions):
            return
        cost, indices = self.prior_cost + _ELEMENT_COST * len(hidden.values), self.system.scales
        # Where θ changes no effect, a proposal needs no pass over the rows.
        effects = self.system.effects
        is_fixed = not effects.value[self.layout.seen_effects()[effects.effect]].any()
        if len(indices) and is_fixed and self.layout.rows.fixed_counts and not self.subsampling:
            step = self._alone("scales without precisions", indices, cost, 4)
            step.is_optional = True
            yield step
        kernel = gibbs.PrecisionGibbs(self.density)
        yield Step("precisions", kernel, indices[:0], (0, cost), draws="τ")

    def _given_omega(self, correlation: float) -> Iterator[Step]:
        layout, density, likelihood = self.layout, self.density, self.given_omega
        for phase, blocks in layout.phases:
            needs = [f"ω{phase}", *self.tau]
            cost = _CALL_COST + layout.effects_cost + layout.design_cost + layout.rows.augment_cost
            if not (phase or self.system.is_varying):  # It spoils the pass that HMC and lp share.
                cost += layout.rows.evaluate_cost
            kernel = gibbs.OmegaGibbs(density, likelihood, phase)
            yield Step("omega", kernel, self.system.scales[:0], (0, cost), draws=needs[0])
            for number, block in enumerate(blocks):
                theta = self._theta(number) if layout.can_hold_omega else []
                if self.boost and self.has_angles:  # Without ω parts cost as much, and go further.
                    theta = []
                conditional = Conditional(density, likelihood, block, 2 if theta else 1)
                costs = self._whitening_cost(block), self._whitening_cost(block) + block.factor_cost
                for name, indices in theta:
                    collapsed = scales.CollapseBlock(conditional, indices)
                    step = self._metropolis(f"{name} given omega", collapsed, indices, costs, needs)
                    step.is_repeatable = False  # A few make θ as good as independent, given ω.
                    # A stretch may look enough in tuning, but does not reach small scales.
                    step.is_optional = not self.assignment.is_separated
                    yield step
                draw = gibbs.BlockGibbs(conditional, correlation, not layout.rows.fixed_counts)
                costs = 0, self.prior_cost + block.factor_cost + block.draw_cost
                yield Step("coefficients", draw, conditional.indices, costs, needs)
            for singles in self.plan.singles[phase : phase + 1]:
                slopes = pairing.ColumnSlopes(likelihood, singles.pairs.effect, density, singles)
                sweep = gibbs.ColumnGibbs(singles.pairs, slopes, correlation)
                costs = 0, self.prior_cost + slopes.cost + _ELEMENT_COST * len(singles.moved)
                yield Step("columns", sweep, singles.moved, costs, needs)

    def _local_scales(self) -> Iterator[Step]:
        density, layout, singles, exchanges = self.density, self.layout, self.plan.singles, []
        has_omega = layout.rows.is_augmented
        likelihood = self.given_omega if has_omega else self.workspace.reference
        for local, pairs in self.plan.shrunk:
            if layout.by_column:
                slopes: pairing.Slopes = pairing.ColumnSlopes(
                    likelihood, pairs.effect, density, singles[0]
                )
            else:
                slopes = pairing.Slopes(likelihood, pairs.effect)
            if isinstance(slopes, pairing.ColumnSlopes) and self.boost:
                kernel = exchange.Exchange(density, local.indices, pairs, slopes)
                cost = 2 * (self.pass_cost + slopes.cost) + layout.values_cost
                exchanges.append(Step("exchange", kernel, local.indices[:0], (0, cost), self.tau))
                exchanges[-1].frequency = 1 / 2
            pair = pairing.CollapseCoefficients(density, local, pairs, slopes)
            needs = ["ω0"] * has_omega + self.tau
            step = self._elementwise("shrinkage", pair, local, slopes.cost, needs)
            if not has_omega and isinstance(step.kernel, metropolis.ElementwiseMetropolis):
                step.kernel = metropolis.DelayedAcceptance(step.kernel, likelihood)
                step.costs = 0, sum(step.costs) + self.pass_cost
                step.largest_step_size, step.is_repeatable = 1.0, True
            yield step
        for local in self.plan.plain:
            elements = HoldEffects(density, local)
            yield self._elementwise("local scales", elements, local, self.prior_cost, self.tau)
        yield from exchanges  # They make ω stale.

    def _stretches(self) -> Iterator[Step]:
        system, held = self.system, [(x.coefficient, x.prior) for _, x in self.plan.shrunk]
        costs, value, singles = (self.pass_cost, self.pass_cost), slots([]), self.plan.singles
        if self.assignment.is_separated and not held and self._has("separated stretch"):
            held = [pairing.own_precisions(system.effects, self.layout.prior, system.size)]
        if held and len(singles) == 1 and singles[0].intercept != NO_COEFFICIENT:
            pairs, intercept, *_ = singles[0]
            held, value = [(slots([*pairs.coefficient, intercept]), pairs.prior)], pairs.value
        for each in held if len(system.scales) else ():
            coordinates = scales.CarryStandardised(self.density, system.scales, *each, value)
            yield self._metropolis("stretch", coordinates, system.scales, costs, self.tau, 4)

    def _held_coefficients(self) -> Iterator[Step]:
        """Where rows level off, as under `clip`, carrying the block along misses the tails of θ."""
        system, effects = self.system, self.system.effects
        is_few = len(system.parameters) <= self.settings.most_independent
        indices = np.append(system.scales, system.parameters if is_few else system.scales[:0])
        is_seen = self.layout.seen_effects()[effects.effect] & (effects.value > 0)
        may_level = is_seen.any() and not all(x.family.is_concave for x in system.likelihoods)
        # With more multipliers than elements, θ reshapes the design, and may separate some rows.
        multipliers = np.unique(effects.value[is_seen & (effects.coefficient != NO_COEFFICIENT)])
        if len(indices) and (may_level or len(multipliers) > len(system.theta)):
            step = self._alone("held coefficients", indices, self.pass_cost, 0)
            step.is_repeatable = False
            step.frequency = step.repeats or 1 / 8  # Many rows seldom leave such a tail.
            yield step

    def _tails(self) -> Iterator[Step]:
        """Given τ, ω and the reference both keep a separating coefficient from its far tail.

        Tuning cannot see beyond a cliff or a valley, so a small model's elements leap untuned too.
        No gradient moves an integer, so it walks together with whatever may depend on it.
        """
        system, leaping = self.system, list(self.assignment.separating)
        is_concave = all(x.family.is_concave for x in system.likelihoods)
        affordable = self.settings.overhead / (2 * (self.pass_cost + self.layout.values_cost))
        for more in (system.parameters, [] if is_concave else np.r_[system.coefficients]):
            leaping += list(more) if len(leaping) + len(more) < affordable else []
        for index in () if self.subsampling else dict.fromkeys(leaping):
            yield self._alone("tail", np.array([index]), self.pass_cost, 1)
        if len(system.ridge):
            yield self._alone("ridge", system.ridge, self.pass_cost, 2 * len(system.ridge))

    def _alone(self, name: str, indices: Indices, cost: float, least_repeats: int) -> Step:
        """Return a step that carries nothing along. Tuning would seldom see its need."""
        held = scales.WithoutPrecisions(self.density, indices)
        step = self._metropolis(name, held, indices, (cost, cost), [], least_repeats)
        step.is_optional = False
        return step

    def _without_omega(self) -> Iterator[Step]:
        layout, lacks_gibbs = self.layout, self.layout.by_column and not self.plan.is_all_single
        for number, block in enumerate(layout.reference_blocks):
            conditional, start = self.workspace.blocks[number], self._whitening_cost(block)
            first = start + self.pass_cost
            costs = first, first + block.factor_cost + block.solve_cost
            is_needed = layout.by_column or not layout.can_hold_omega  # No step given ω moves θ.
            is_exact = layout.is_gaussian  # Then the reference is no approximation.
            theta = self._theta(number) if self.boost or is_needed or is_exact else []
            for name, indices in theta:
                # Where ω cannot be held, tuning must learn the scales' shape from this step alone.
                least = 2 if self.has_angles else 1 if layout.can_hold_omega else len(indices)
                carry = scales.CollapseBlock if is_exact else scales.CarryBlock
                carried = carry(conditional, indices)
                step = self._metropolis(name, carried, indices, costs, self.tau, least)
                # By column, no other step reaches small scales.
                step.is_optional = not layout.by_column and not self.has_angles
                yield step
            if is_exact and len(block.members):
                draw, costs = gibbs.BlockGibbs(conditional, 0.0, False), (start, block.draw_cost)
                yield Step("coefficients", draw, conditional.indices, costs, self.tau)
            if len(self.system.parameters):
                yield from self._with_parameters(block, is_first=number == 0)
            elif len(block.members) and (self.boost or lacks_gibbs) and not is_exact:
                start += block.factor_cost if self.system.is_varying else 0
                costs, own = (start, self.pass_cost + block.draw_cost), conditional.indices
                yield from self._trajectories(BlockCoordinates(conditional), own, costs)

    def _with_parameters(self, block: Block, is_first: bool) -> Iterator[Step]:
        mild = self.assignment.mild if self.assignment.mild and self._has("mild scales") else ()
        joint, values_cost = JointCoordinates(self.workspace, block, mild), self.layout.values_cost
        self.adapters.append(metric.JointMetric(joint, self.settings))
        dense = len(joint.root)
        placing = block.draw_cost + (dense * (20 + 0.3 * dense) + 0.3 * joint.pulls.size) / 2
        start = self._whitening_cost(block) + block.factor_cost + values_cost
        costs = start + self.pass_cost, self.pass_cost + placing
        for funnel in self.assignment.funnels if is_first else ():
            carried, scale = CarryFunnel(joint, funnel), np.array([funnel.scale])
            step = self._metropolis("funnel", carried, scale, costs, self.tau, 2)
            step.is_optional = False  # Tuning seldom sees the neck, where it is needed.
            yield step
        if len(joint.moved) <= self.settings.most_independent:
            yield self._metropolis("joint", joint, joint.moved, costs, self.tau, 4)
        costs = start, costs[1] + placing + 3 * values_cost
        yield from self._trajectories(joint, joint.moved, costs)

    def _trajectories(
        self, coordinates: SmoothCoordinates, moved: Indices, costs: Costs
    ) -> list[Step]:
        settings, hidden, costs = self.settings, self.system.precisions, (sum(costs), costs[1])
        is_joint = isinstance(coordinates, JointCoordinates)
        if is_diagonal := self.layout.by_column:
            coordinates = LowRankCoordinates(coordinates)
        size = math.pi / (6 if is_joint or is_diagonal else 2)
        kernel = HMC(coordinates, size, settings.trajectory_length, settings.most_gradients)
        hmc = Step("HMC", kernel, moved, costs, self.tau)
        hmc.target_acceptance, hmc.largest_step_size = settings.hmc_acceptance, math.pi / 2
        hmc.frequency = 1 / 4 if self.plan.is_all_single else 1
        steps = [hmc]
        if self.subsampling and self._has("wide momentum"):
            kernel.width = self.subsampling.width
        elif not self.subsampling and self._has("single precision"):
            self.adapters.append(adapters.SinglePrecision(kernel))
        # ω brings a chain back from the tails, but not under a Student's t, and not in θ.
        has_student = hidden and any(hidden.freedom != LAPLACE)
        has_omega = self.layout.rows.is_augmented and not has_student
        if (is_joint or not has_omega) and self._has("NUTS"):
            nuts = Step("NUTS", NUTS(coordinates, 0.6, settings.most_depth), moved, costs, self.tau)
            nuts.target_acceptance, nuts.largest_step_size = settings.nuts_acceptance, 1.25
            steps.append(nuts)
            self.adapters.append(adapters.TrajectoryChoice(hmc, nuts, settings))
        if isinstance(coordinates, LowRankCoordinates) and self._has("low rank"):
            self.adapters.append(metric.Spectrum(coordinates, steps, settings))
        hmc.is_optional = self.layout.rows.is_augmented and not is_joint and self.boost == "auto"
        hmc.is_repeatable = not self.subsampling  # One test would decide on all the repeats.
        for step in steps:
            step.stat, step.is_subsampled = BOOST_STAT, bool(self.subsampling)
        return steps

    def _metropolis(
        self,
        name: str,
        coordinates: Coordinates,
        indices: Indices,
        costs: Costs,
        needs: Sequence[str],
        least_repeats: int = 1,
    ) -> Step:
        proposal: metropolis.Proposal
        if name.startswith("indicators"):
            proposal, least_repeats = metropolis.FlipOne(), len(indices)
        elif name.startswith("integers"):
            proposal, least_repeats = metropolis.JumpOne(self.system.reaches), 4 * len(indices)
        elif name in ("joint", "tail"):  # They need no fitting.
            proposal = metropolis.CrankNicolson(np.zeros(len(indices)), 1.0, math.pi)
        else:
            proposal = metropolis.CrankNicolson(np.zeros(len(indices)), 0.5, len(indices) ** -0.5)
            draws = self.settings.draws_per_dimension * len(indices) * (least_repeats > 0)
            self.adapters.append(adapters.Covariance(proposal, self.density.state, indices, draws))
        costs = costs[0], costs[1] + self.layout.values_cost
        step = Step(name, metropolis.Metropolis(coordinates, proposal), indices, costs, needs)
        step.stat, step.is_optional, step.is_repeatable = SCALE_STAT, True, True
        step.is_subsampled = bool(self.subsampling) and not step.uses_omega
        # Beyond a quarter turn, a larger step size makes independent proposals more frequent.
        step.target_acceptance, step.largest_step_size = self.settings.walk_acceptance, 2 * math.pi
        step.repeats = max(least_repeats, min(self._affordable(step), 1 + 2 * len(indices)))
        return step

    def _elementwise(
        self, name: str, elements: LocalElements, local: LocalLayout, cost: float, needs: list[str]
    ) -> Step:
        size = len(local.indices)
        proposal = metropolis.FlipEach() if local.is_binary else metropolis.WalkEach(size, 2.0)
        costs = cost, cost + self.layout.values_cost + _ELEMENT_COST * size
        kernel = metropolis.ElementwiseMetropolis(elements, proposal)
        step = Step(name, kernel, local.indices, costs, needs)
        step.target_acceptance, step.largest_step_size = self.settings.walk_acceptance, math.inf
        step.repeats = max(2, self._affordable(step))
        return step

    def _affordable(self, step: Step) -> int:
        """Return the repeats that cost as much as a draw's overhead, and ω if the step needs it."""
        budget = self.settings.overhead + step.uses_omega * self.layout.rows.augment_cost
        return int(min(budget / step.costs[1], self.settings.most_repeats))

    def _theta(self, block: int) -> list[tuple[str, Indices]]:
        """Return the elements of θ that carry a block along, in the parts that move together.

        In a large covariance, one length far out in its tail would hold all the others still. And
        a Normal's σ is so much sharper than other scales that they would be slow to arrive with it.
        """
        parts = [self.assignment.scales[block]]
        if len(angles := np.intersect1d(parts[0], self.system.angles)):
            count = math.ceil(len(angles) / self.settings.most_independent)
            parts = [*np.setdiff1d(parts[0], angles)[:, None], *np.array_split(angles, count)]
        elif self.layout.has_normal and len(parts[0]) > 1:
            parts = [*parts[0][:, None], *parts]
        found = [*(("scales", x) for x in parts), ("indicators", self.plan.flipped)]
        found.append(("integers", self.system.integers))
        return [(name, indices) for name, indices in found if len(indices)]

    def _whitening_cost(self, block: Block) -> float:
        cost = self.prior_cost + block.solve_cost + 1.5 * len(self.layout.reference_pattern.first)
        return cost + (self.subsampling.test_cost() if self.subsampling else 0.0)
