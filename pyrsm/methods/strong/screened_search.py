"""STRONG's search, with a stage II that screens the inputs and is quadratic in the important ones only."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pyrsm.arrays import Floats, Mask
from pyrsm.methods.selection.samples import Samples
from pyrsm.methods.strong.gradients import GradientExperiment
from pyrsm.methods.strong.hybrid import Hybrid, Prescreen, Probe
from pyrsm.methods.strong.search import BACK_OFF, Rules, StrongSearch, Verdict, Visit
from pyrsm.run.protocol import Asking, Session
from pyrsm.subproblems.region import Region
from pyrsm.subproblems.trust_region import TrustRegion
from pyrsm.surfaces.regression import Surface
from pyrsm.surfaces.screening import SequentialTest, Thresholds

if TYPE_CHECKING:
    from pyrsm.methods.strong.large_scale import StrongLS

BEYOND_DOUBT = 0.01  # the level at which a gain or a loss is not put down to noise
CLEAR_EFFECT = 0.001  # the same for a prescreen; stricter, since an input that passes by chance is remembered for good
FASTEST_SHRINK = 0.25


class PooledExperiment(GradientExperiment):
    """Also takes in runs that were made for another purpose."""

    def record(self, points: Floats, outputs: Floats) -> None:
        """One run at each point."""
        if (finished := np.isfinite(outputs).any(axis=1)).sum() > 1:
            self._offsets.append(self._region.offsets(self._centre, points[finished]))
            self._outputs.append(outputs[finished][:, None, self._region.problem.modelled_outputs])

    def widen(self, region: Region) -> None:
        """Go on in a region with more free inputs. The runs so far had those at the centre, and still count."""
        points = [self._region.points(self._centre, offsets) for offsets in self._offsets]
        self._region, self._offsets = region, [region.offsets(self._centre, each) for each in points]


class ScreenedSearch(StrongSearch):
    """STRONG-LS (Chang, Li and Wan)."""

    options: "StrongLS"

    def __init__(self, options: "StrongLS", rules: Rules, region: Region, session: Session) -> None:
        super().__init__(options, rules, region, session)
        self.most_factors = options.most_factors or region.scale.size
        self.proven: Mask = np.zeros(region.scale.size, bool)  # the inputs that have ever shown an effect

    def new_visit(self) -> Visit:
        self.prescreen: Prescreen | None = None
        self.plane = self.new_experiment(self.region)  # the prescreen's runs, for a first-order surface
        self.chosen: Mask = np.zeros(self.region.scale.size, bool)
        self.screenings, self.is_flat = 0, False
        self.clear_step: tuple[float, float] | None = None  # length and ratio, if noise cannot explain the outcome
        return super().new_visit()

    def new_experiment(self, region: Region) -> PooledExperiment:
        shared = self.options.common_random_numbers
        return PooledExperiment(region, self.centre, self.session, shared, self.with_gradients)

    def attempt(self, visit: Visit, stage_two: bool, radius: float, replications: int, sample: int) -> Asking[Verdict]:
        """The inner loop calls this with more runs and a smaller radius each time; here it also gets more factors."""
        if not stage_two or visit.trusts_gradients or self.region.dimension <= (self.options.most_factors or 0):
            return (yield from super().attempt(visit, stage_two, radius, replications, sample))
        if self.prescreen is None:
            cube = self.region.cube(self.centre, radius / math.sqrt(self.chosen.size))
            self.prescreen = Prescreen(Probe(cube, self.session, self.options.common_random_numbers))
        prescreen, wanted = self.prescreen, self.options.design_replications if self.chosen.any() else replications
        granted, affordable_sample = self.afford(len(prescreen.design), wanted, sample, visit.comparison.size(0))
        for _ in range(granted):
            self.plane.record(*(yield from prescreen.replicate()))
        if granted:
            planes = self.plane.surfaces(1)
            if planes is None or not prescreen.replications:
                return Verdict.FAILED
            self.discount_constraints(prescreen, planes, radius)
            clear = prescreen.clear(CLEAR_EFFECT)
            self.proven, self.is_flat = self.proven | clear, not clear.any()
            if self.chosen.any() or self.is_sparse(prescreen):
                if not (self.is_flat and self.remembered.any()):
                    yield from self.choose(visit, prescreen, granted, 2 * affordable_sample)
                if not self.chosen.any():
                    self.restrict(visit, self.remembered)
            if not self.chosen.any():
                visit.replications += granted
                return (yield from self.try_step(visit, self.subproblem, planes, radius, affordable_sample))
        if not self.chosen.any():
            return Verdict.UNAFFORDABLE
        return (yield from super().attempt(visit, True, radius, replications, sample))

    @property
    def remembered(self) -> Mask:
        """Near its best value an input has no slope for screening to find, but a quadratic can still place it."""
        return self.proven & (self.options.remember_factors and self.proven.sum() <= self.most_factors)

    def discount_constraints(self, prescreen: Prescreen, planes: list[Surface], radius: float) -> None:
        """Screen the effects that a step can use. An input that presses on a bound would hold a place for ever."""
        problem, probe = self.region.problem, prescreen.probe
        if not (problem.constraints.names or np.isfinite([problem.lower, problem.upper]).any()):
            return
        # The first-order step runs against the Lagrangian's gradient.
        step = self.subproblem.exact_step(self.centre, planes, radius / math.sqrt(self.chosen.size))
        move = self.region.offsets(self.centre, step.x)
        if move.any():
            usable = -step.reduction * move / (move @ move)
            probe.tilt = probe.tilt + usable * probe.cube.half_widths - prescreen.effects

    def is_sparse(self, prescreen: Prescreen) -> bool:
        """Whether a quadratic could take in enough of the slope. If not, a first-order step in all gains more."""
        squares, noise = np.sort(prescreen.effects**2), prescreen.variances.mean()
        largest = squares[-self.most_factors :].sum()
        rest = squares[: -self.most_factors]
        return bool(largest >= self.options.least_share * (largest + (rest - noise).sum()))

    def choose(self, visit: Visit, prescreen: Prescreen, replications: int, kept: int) -> Asking[None]:
        """Screen the inputs that are not in the surface yet, by a threshold that falls each time."""
        options, candidates = self.options, ~self.chosen
        deviations = options.critical_deviations * options.deviations_decay**self.screenings
        self.screenings += 1
        thresholds = Thresholds.from_spread(prescreen.effects[candidates], options.negligible_share, deviations)
        test = SequentialTest(options.false_alarm_rate, options.power, options.screening_replications)
        runs = min(options.screening_effort * replications * len(prescreen.design), (self.session.remaining - kept) / 2)
        found = yield from Hybrid(prescreen, thresholds, test).classify(candidates, int(runs))

        wanted = np.flatnonzero(self.chosen | found.important)
        if wanted.size and self.region.problem.constraints.names:
            # Along a constraint an important input can move only if others make room, so fill the spare places.
            wanted = np.flatnonzero(self.chosen | (found.effects != 0))
        chosen = np.zeros_like(self.chosen)
        chosen[wanted[np.argsort(-np.abs(found.effects[wanted]), kind="stable")[: self.most_factors]]] = True
        self.restrict(visit, chosen)

    def restrict(self, visit: Visit, chosen: Mask) -> None:
        """Go on in these inputs, with the others held at the centre."""
        if np.array_equal(chosen, self.chosen) or not (region := self.region.section(self.centre, chosen)).dimension:
            return
        if isinstance(visit.experiment, PooledExperiment) and chosen[self.chosen].all():
            visit.experiment.widen(region)
        else:
            visit.experiment = self.new_experiment(region)
        # A fit is quadratic only once a composite design has been run in all of its inputs.
        self.chosen, visit.subproblem, visit.order = chosen, TrustRegion(region), 1

    def judge(self, comparison: Samples, entry: int, predicted: float, guaranteed: float) -> Verdict:
        verdict, observed = super().judge(comparison, entry, predicted, guaranteed), comparison.reduction(entry)
        if not self.options.adaptive_radius or observed is None:
            return verdict
        if verdict is Verdict.REJECTED and observed.value > 0:
            return verdict
        if not replace(observed, value=abs(observed.value)).exceeds(0, BEYOND_DOUBT):
            return verdict
        length = float(np.linalg.norm(self.region.offsets(comparison.points[0], comparison.points[entry])))
        self.clear_step = length, observed.value / predicted
        return Verdict.TOO_FAR if verdict is Verdict.REJECTED else verdict

    def next_radius(self, radius: float, verdict: Verdict, stage_two: bool) -> float:
        """An iteration costs hundreds of runs, so where noise is not to blame, the radius follows the step."""
        usual = super().next_radius(radius, verdict, stage_two)
        if self.clear_step is None:
            if not self.options.adaptive_radius or self.prescreen is None or verdict is Verdict.FAILED:
                return usual
            # A wider design sees through more noise. Stage I would step along that noise in all the inputs.
            is_lost = self.is_flat and bool(self.prescreen.variances.any())
            return min(radius / BACK_OFF if is_lost else usual, self.options.second_order_radius)
        length, ratio = self.clear_step
        if verdict is Verdict.TOO_FAR:
            # A parabola with the predicted slope, through the observed loss, is lowest at this share of the step.
            return radius * max(BACK_OFF / (1 - ratio), FASTEST_SHRINK)
        return min(usual, max(2 * length, FASTEST_SHRINK * radius))
