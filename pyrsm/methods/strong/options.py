"""The options of STRONG and STRONG-X, with the papers' symbols in brackets."""

from dataclasses import dataclass
from typing import Any, Self

from pyrsm.errors import number_between
from pyrsm.methods.scaled import ScaledMethod
from pyrsm.methods.strong.search import Rules, StrongSearch
from pyrsm.problem.problem import Problem
from pyrsm.run.protocol import Search, Session
from pyrsm.surfaces.designs import resolution_three


@dataclass(frozen=True, kw_only=True)
class StrongFamily(ScaledMethod):
    """What the family shares. The default radii, ratios and replications are those of Chang and Wan (2009)."""

    initial_radius: float = 2.0
    """The first radius (Δ₀), in units of `scale`."""
    second_order_radius: float = 1.2
    """At or below this radius the surface is quadratic (Δ̃)."""
    accept_ratio: float = 0.01
    """The least ratio of observed to predicted reduction that accepts a step (η₀)."""
    expand_ratio: float = 0.3
    """The least ratio that also widens the ball (η₁)."""
    shrink_factor: float = 0.9
    """Multiplies the radius after a rejected step."""
    expand_factor: float = 1.11
    """Multiplies the radius to widen the ball."""
    centre_replications: int = 3
    """The runs at each decision in a test (n₀)."""
    design_replications: int = 2
    """The runs at each point of a design (m₀)."""
    cauchy_step: bool = False
    """Step to the surface's lowest point along steepest descent, and not to its minimum in the trust region."""
    common_random_numbers: bool = True
    """Run the points of a design, or of a test, on the same streams."""
    use_gradients: bool = True
    """Fit the surfaces to a simulation's gradients too, if it returns any."""

    @classmethod
    def published(cls, **changes: Any) -> Self:
        """The method as its paper has it: raw units, the Cauchy point, independent runs, and no gradients."""
        paper: dict[str, Any] = {
            "scale": 1,
            "cauchy_step": True,
            "common_random_numbers": False,
            "use_gradients": False,
        }
        return cls(**(paper | changes))

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("initial_radius", "second_order_radius")
        number_between("expand_ratio", self.expand_ratio, 0, 1)
        number_between("accept_ratio", self.accept_ratio, 0, self.expand_ratio)
        number_between("shrink_factor", self.shrink_factor, 0, 1)
        number_between("expand_factor", self.expand_factor, 1)
        self.require_counts(centre_replications=2, design_replications=1)

    def least_runs(self, problem: Problem) -> int:
        dimension = self.region(problem).dimension
        if dimension == 0:
            return 0
        return len(resolution_three(dimension)) * self.design_replications + 2 * self.centre_replications


@dataclass(frozen=True, kw_only=True)
class Strong(StrongFamily):
    """STRONG (Chang, Hong and Wan): a step must pass the ratio test and a t test of sufficient reduction."""

    name = "STRONG"

    significance: float = 0.5
    """The first t test's level."""
    significance_decay: float = 0.98
    """Each test's level is this times the one before, so that their sum is finite."""

    def __post_init__(self) -> None:
        super().__post_init__()
        number_between("significance", self.significance, 0, 1)
        number_between("significance_decay", self.significance_decay, 0, 1)

    def search(self, problem: Problem, session: Session) -> Search:
        return StrongSearch(self, self._rules(), self.region(problem), session).run()

    def _rules(self) -> Rules:
        return Rules(significance=lambda test: self.significance * self.significance_decay**test, keeps_candidates=True)


@dataclass(frozen=True, kw_only=True)
class StrongX(StrongFamily):
    """STRONG-X (Chang and Wan), for noise of any distribution: the ratio test alone, on growing samples.

    It also has `published` and the options of `Strong`, but for those of the t test.
    """

    name = "STRONG-X"

    sample_growth: float = 1.1
    """The centre's replications grow by this factor with each iteration (ψ)."""
    random_designs: bool = False
    """The variant ND: as many points as the design has, drawn at random from the trust region."""
    diminishing_radius: bool = False
    """The variant DT: the radius at iteration k is `initial_radius / k`, whatever happens."""

    def __post_init__(self) -> None:
        super().__post_init__()
        number_between("sample_growth", self.sample_growth, 1)

    def search(self, problem: Problem, session: Session) -> Search:
        rules = Rules(
            sample_growth=self.sample_growth,
            random_designs=self.random_designs,
            diminishing_radius=self.diminishing_radius,
        )
        return StrongSearch(self, rules, self.region(problem), session).run()
