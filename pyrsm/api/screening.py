"""Which inputs matter? STRONG-LS's screening, on its own.

An effect is the change in the whole objective as an input goes from the middle of its range to the top. Under an
equality it includes that of the other inputs, which move to keep the equality. The budget must be at least twice the
next power of two above the number of inputs. The default thresholds are not those of the STRONG-LS paper, whose rule
finds nothing when two of three inputs matter equally.
"""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyrsm.errors import UsageError, describe, listing, number_between
from pyrsm.methods.strong.hybrid import Finding, Hybrid, Prescreen, Probe
from pyrsm.modeling.from_pyomo import compile_model
from pyrsm.problem.problem import Problem
from pyrsm.report import text
from pyrsm.report.summary import MOST_VARIABLES_SHOWN
from pyrsm.run.loop import Loop
from pyrsm.run.protocol import Asking
from pyrsm.run.runner import Runner
from pyrsm.run.settings import Settings
from pyrsm.subproblems.region import Region
from pyrsm.subproblems.start import with_feasible_start
from pyrsm.surfaces.designs import resolution_three
from pyrsm.surfaces.screening import SequentialTest, Thresholds

NEGLIGIBLE, CRITICAL = 0.05, 0.15  # by default, as shares of the largest effect
LEAST_REPLICATIONS = 2  # of the prescreen: a mirrored pair, which also shows the noise


@dataclass(frozen=True, eq=False, repr=False)
class Screening:
    """An input's effect is the change in the objective as it goes from the middle of its range to the top."""

    effects: dict[str, float]
    important: tuple[str, ...]  # the largest effect first
    undecided: tuple[str, ...]  # the budget ended their tests, so they were judged by their estimates
    ranges: dict[str, tuple[float, float]]
    thresholds: tuple[float, float]  # the negligible effect and the critical one
    nfev: int
    failures: int
    seed: int

    def __repr__(self) -> str:
        shown = self.important[:MOST_VARIABLES_SHOWN]
        rows = [
            (name, "{:<+11.4g} from {:.6g} to {:.6g}".format(self.effects[name], *self.ranges[name])) for name in shown
        ]
        if len(self.important) > len(shown):
            rows.append(("...", f"and {len(self.important) - len(shown):,} more in .important"))
        facts = [("thresholds", "negligible up to {:.3g}, critical from {:.3g}".format(*self.thresholds))]
        if others := [name for name in self.effects if name not in self.important]:
            largest = max(others, key=lambda name: abs(self.effects[name]))
            facts.append(("largest other", f"{largest}, with {self.effects[largest]:+.4g}"))
        facts.append(("effort", f"{text.runs(self.nfev, self.failures)}, seed {self.seed}"))
        summary = f"Important: {len(self.important):,} of {text.count(len(self.effects), 'input')}."
        if self.undecided:
            summary += f" The runs did not settle {listing(self.undecided, most=3)}, which went by their estimates."
        table = [text.columns([("input", f"{'effect':11} range"), *rows])] if rows else []
        return "\n\n".join([textwrap.fill(summary, 100), *table, text.columns(facts)])


def screen(
    model: Any,
    *,
    budget: int = 2000,
    seed: int | None = None,
    span: float = 0.5,
    thresholds: tuple[float, float] | None = None,
    false_alarm_rate: float = 0.05,
    power: float = 0.95,
    progress: bool | None = None,
    run_timeout: float | None = None,
) -> Screening:
    """Find the simulated inputs that move the objective near the model's current values. The model is not changed.

    Args:
        model: A Pyomo model or a two-stage program, as for `solve`.
        budget: The most runs to spend. The screening stops sooner once every input is settled.
        seed: The same seed gives the same result. With none, one is drawn and reported.
        span: How far each input moves to either side, as a share of its size, if the constraints allow.
        thresholds: A negligible effect and a critical one, in the objective's units. By default 5% and 15% of
            the largest effect.
        false_alarm_rate: The most chance that an input with a negligible effect is called important.
        power: The least chance that the test of a critical effect finds it.
        progress: Whether to show a bar. By default only on a terminal or in a notebook.
        run_timeout: Seconds, after which a run is ended with a `TimeoutError`, as for `solve`.

    Returns:
        Each input's effect, and which are important.

    Raises:
        ValueError: If the call or the model is mistaken. The message says what to do. That includes constraints
            that no decision satisfies.
        Exception: Whatever the simulator raised, with a note that gives the point and the stream.
    """
    settings = Settings(budget=budget, seed=seed, progress=progress, run_timeout=run_timeout)
    span, given = number_between("span", span, 0), _checked_thresholds(thresholds)
    test = SequentialTest(
        number_between("false_alarm_rate", false_alarm_rate, 0, 0.5), number_between("power", power, 0.5, 1)
    )
    compiled, runs = compile_model(model), 2000 if settings.budget is None else settings.budget
    _check(compiled.problem, runs)
    problem = with_feasible_start(compiled.problem)
    cube = Region(problem, problem.magnitude[problem.inputs]).cube(problem.start, span)
    loop = Loop(problem, runner := Runner(compiled.simulator, settings, runs), settings, runs)
    found = loop.complete(loop.follow(_screening(Probe(cube, loop.session, shared_streams=True), given, test)))
    assert found is not None  # it keeps within the budget
    finding, used = found

    names = [problem.names[variable] for variable in problem.inputs]
    middle, reach = cube.middle[problem.inputs], np.diag(cube.edges)
    by_size = np.argsort(-np.abs(finding.effects), kind="stable")
    return Screening(
        effects=dict(zip(names, (problem.sign * finding.effects + 0.0).tolist(), strict=True)),
        important=tuple(names[factor] for factor in by_size if finding.important[factor]),
        undecided=tuple(names[factor] for factor in by_size if finding.undecided[factor]),
        ranges={name: (float(m - r), float(m + r)) for name, m, r in zip(names, middle, reach, strict=True)},
        thresholds=(used.negligible, used.critical),
        nfev=runner.nfev,
        failures=loop.history.failures,
        seed=settings.seed,
    )


def _checked_thresholds(given: Any) -> Thresholds | None:
    if given is None:
        return None
    if not isinstance(given, tuple | list | np.ndarray) or len(given) != 2:
        raise UsageError(f"thresholds must be a pair, (negligible effect, critical effect), not {describe(given)}.")
    critical = number_between("The critical effect in thresholds", given[1], 0)
    if given[0] == 0:
        return Thresholds(0.0, critical)
    return Thresholds(number_between("The negligible effect in thresholds", given[0], 0, critical), critical)


def _check(problem: Problem, budget: int) -> None:
    if not problem.inputs.size:
        raise UsageError("There is nothing to screen: no input of a simulation is free to move. Unfix one.")
    discrete = [own.name for own in problem.choices if problem.is_input[own.binaries].any()]
    if discrete := discrete + [problem.names[at] for at in problem.steps if problem.is_input[at]]:
        raise UsageError(f"Screening needs continuous inputs, but {listing(discrete)} has options or steps. Fix it.")
    if integers := [problem.names[variable] for variable in problem.inputs if problem.integer[variable]]:
        raise UsageError(
            f"Screening needs continuous inputs, but {listing(integers)} must be integer. "
            "Fix the variable, or give it a continuous domain."
        )
    if budget < (least := LEAST_REPLICATIONS * len(resolution_three(problem.inputs.size))):
        raise UsageError(
            f"A budget of {budget} is too small to screen {text.count(problem.inputs.size, 'input')}: "
            f"it takes a budget of at least {least}."
        )


def _screening(probe: Probe, given: Thresholds | None, test: SequentialTest) -> Asking[tuple[Finding, Thresholds]]:
    """Prescreen until the noise no longer blurs the thresholds, on half of the budget at most. Then test."""
    prescreen, session = Prescreen(probe), probe.session
    kept = session.remaining // 2
    while True:
        for _ in range(LEAST_REPLICATIONS):
            yield from prescreen.replicate()
        if not prescreen.replications:
            raise UsageError(
                "The objective was NaN or infinity in half or more of the screening's runs. "
                "Pass a smaller span, or bound the inputs to where the simulation works."
            )
        largest = float(np.abs(prescreen.effects).max())
        thresholds = given or Thresholds(NEGLIGIBLE * largest, CRITICAL * largest)
        is_sharp = np.sqrt(prescreen.variances.mean()) <= thresholds.width / 10
        if is_sharp or session.remaining - LEAST_REPLICATIONS * len(prescreen.design) < kept:
            break
    everything = np.ones(prescreen.factors, bool)
    return (yield from Hybrid(prescreen, thresholds, test).classify(everything, session.remaining)), thresholds
