"""The options of automated RSM. This package's docstring says where they differ from the paper's."""

from dataclasses import dataclass
from typing import Any, Literal, Self

from pyrsm.errors import UsageError, describe, listing, number_between, whole_number
from pyrsm.methods.rsm.layout import Layout
from pyrsm.methods.rsm.search import repeated_search
from pyrsm.methods.scaled import ScaledMethod
from pyrsm.problem.problem import Problem
from pyrsm.run.protocol import Search, Session

CHOICES = {
    "line_search": ("myers-khuri", "three-in-a-row"),
    "on_lack_of_fit": ("reduce-noise", "shrink"),
    "restart_from": ("best", "start", "random"),
    "fu_version": (False, True),
    "final_selection": (False, True),
    "improve_two_sided": (False, True),
    "common_random_numbers": (False, True),
}
LEAST_COUNTS = {
    "centre_replications": 2,
    "full_factorial_limit": 1,
    "restarts": 0,
    "repeats": 1,
    "finalists": 1,
    "finalist_replications": 2,
}


@dataclass(frozen=True, kw_only=True)
class RSM(ScaledMethod):
    """A variant of automated RSM (Nicolai and Dekker 2005) that fits its region to the noise and the curvature.

    `RSM.published()` is the paper's own method.
    """

    name = "Automated RSM"

    initial_radius: float = 4.0
    """Of the sphere through the first design's corners, in units of `scale`.
    Under the automatic scale, the default moves each input by 0.4 of its typical size."""
    line_search: Literal["myers-khuri", "three-in-a-row"] = "myers-khuri"
    """Myers and Khuri's makes five runs a point, until a point is significantly above the lowest.
    The other makes one run a point, until three points fail to beat the lowest."""
    shrink_at_minimum: float = 0.5
    """The region's width is multiplied by this when a quadratic has its minimum inside."""
    on_lack_of_fit: Literal["reduce-noise", "shrink"] = "reduce-noise"
    """What to do when a quadratic is rejected: "reduce-noise" or "shrink"."""
    variance_factor: float = 0.95
    """Reducing the noise multiplies the variance of a point's mean by this, through more runs."""
    shrink_on_lack_of_fit: float = 0.5
    """Shrinking multiplies the radius by this."""
    significance: float = 0.05
    """The level of every test."""
    centre_replications: int = 5
    """The runs that measure a centre. Raise it to resolve differences far below the noise of one run."""
    full_factorial_limit: int = 5
    """With more inputs than this, the designs are fractions."""

    improve_patience: int | None = 25
    """IMPROVE: stop after so many iterations in a row without a significant fall in the centre's mean.
    None switches this rule off, as it does the next three. Each restart counts anew."""
    converge_distance: float | None = 0.002
    """CONVERGE: stop at a step shorter than this times the root of the number of inputs."""
    max_evaluations: int | None = None
    """MAXEVAL: stop after the iteration that reaches so many runs."""
    max_iterations: int | None = None
    """Stop after so many iterations."""
    fu_version: bool = False
    """Stop after the first quadratic that fits."""
    restarts: int = 1
    """How often to begin again, with a region of the first size."""
    restart_from: Literal["best", "start", "random"] = "best"
    """Where a restart begins: at the "best" centre so far, at the "start", or at a "random" point. That is uniform
    between the bounds, and then made feasible. A missing bound counts as five typical sizes from the start."""
    repeats: int = 1
    """Independent searches from the start. The best `finalists` of their answers are run again, to pick one."""
    finalists: int = 10
    """The answers that are run again. The paper advises 10 of 100 repeats."""
    finalist_replications: int = 50
    """The fresh runs of each finalist."""

    common_random_numbers: bool = True
    """Run each design on two shared streams."""
    improve_two_sided: bool = False
    """A significant rise, too, makes IMPROVE count anew."""
    tolerated_misfit: float | None = 0.01
    """A lack of fit is overlooked if its sum of squares is at most this share of the regression's."""
    shrink_after_rejections: int | None = 2
    """With "reduce-noise", shrink after all once so many quadratics in a row are rejected."""
    widen_in_noise: float | None = 1.5
    """Where noise hides a fitting quadratic's curvature, the region grows by this factor, up to its first size."""
    final_selection: bool = True
    """A single search, too, runs finalists again if runs are left: its best centre and its latest ones."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, allowed in CHOICES.items():
            if getattr(self, name) not in allowed:
                raise UsageError(f"{name} must be one of {listing(allowed)}, not {describe(getattr(self, name))}.")
        for name in ("shrink_at_minimum", "variance_factor", "shrink_on_lack_of_fit", "significance"):
            number_between(name, getattr(self, name), 0, 1)
        self.require_positive("initial_radius")
        self.require_positive("converge_distance", "tolerated_misfit", unless=[None])
        if self.widen_in_noise is not None:
            number_between("widen_in_noise", self.widen_in_noise, 1)
        self.require_counts(**LEAST_COUNTS)
        self.require_counts_or_none(improve_patience=1, max_evaluations=1, max_iterations=1, shrink_after_rejections=1)

    @classmethod
    def algorithm(cls, number: int, **options: Any) -> Self:
        """Our variant, with the choices of one of the paper's eight algorithms (its Tables 1 and 5)."""
        if whole_number("The algorithm's number", number, 1) > 8:
            raise UsageError(f"The paper's algorithms are numbered 1 to 8, so there is no algorithm {number}.")
        chosen: dict[str, Any] = {
            "line_search": "three-in-a-row" if number <= 4 else "myers-khuri",
            "shrink_at_minimum": 0.5 if number in (1, 2, 5, 6) else 0.9,
            "on_lack_of_fit": "reduce-noise" if number % 2 else "shrink",
            "improve_patience": 25 if number in (1, 3, 5) else 20,
            "converge_distance": 0.001 if number <= 2 else 0.002,
        }
        return cls(**chosen | options)

    @classmethod
    def published(cls, number: int = 5, *, initial_radius: float = 1.0, **options: Any) -> Self:
        """One of the paper's eight algorithms, with a restart and in raw units.

        The paper gives no first region. Choose one in which a quadratic fits to within the noise.
        """
        published = {
            "scale": 1,
            "full_factorial_limit": 10,
            "common_random_numbers": False,
            "improve_two_sided": True,
            "tolerated_misfit": None,
            "shrink_after_rejections": None,
            "widen_in_noise": None,
            "final_selection": False,
        }
        return cls.algorithm(number, initial_radius=initial_radius, **published | options)

    as_published = published  # its name in release 0.1.0

    def least_runs(self, problem: Problem) -> int:
        dimension = self.region(problem).dimension
        return Layout(self, dimension).cost(order=1, precision=1) if dimension else 0

    def search(self, problem: Problem, session: Session) -> Search:
        return repeated_search(self, self.region(problem), session)
