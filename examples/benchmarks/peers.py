"""Other optimizers at their default settings, each as solve(problem, seed) -> x.

    pip install -e ".[peers]"       # and ".[bayesian]" for optuna-gp, botorch and pybads

Where a peer leaves it to the user, it gets common random numbers and a first step of a fifth of the start's size.
"""

import importlib.util
import itertools

import numpy as np


def stream(seed, index):
    return np.random.default_rng([seed, index])


def first_step(problem):
    return np.minimum(0.2 * np.maximum(np.abs(problem.x0), 1), (problem.upper - problem.lower) / 4)


def cma_es(problem, seed):
    import cma

    options = {"bounds": [problem.lower, problem.upper], "CMA_stds": first_step(problem)}
    search = cma.CMAEvolutionStrategy(problem.x0, 1, {**options, "seed": seed + 1, "verbose": -9})
    for generation in range(problem.budget // search.popsize):
        points = search.ask()
        search.tell(points, [problem.simulate(x, stream(seed, generation)) for x in points])
    return np.clip(search.result.xfavorite, problem.lower, problem.upper)


def bobyqa(problem, seed, repeats=10):
    import pybobyqa

    np.random.seed(seed)  # noqa: NPY002 (Py-BOBYQA draws from the global generator)
    step = first_step(problem)

    def average(u):  # it takes one value a point, so the replications are ours
        x = np.clip(u * step, problem.lower, problem.upper)
        return np.mean([problem.simulate(x, stream(seed, i)) for i in range(repeats)])

    bounds = tuple(np.clip(b / step, -1e20, 1e20) for b in (problem.lower, problem.upper))
    found = pybobyqa.solve(
        average,
        problem.x0 / step,
        bounds=bounds,
        rhobeg=1,
        maxfun=problem.budget // repeats,
        objfun_has_noise=True,
        do_logging=False,
    )
    return np.clip(found.x * step, problem.lower, problem.upper)


def optuna_gp(problem, seed):
    """Optuna's Gaussian-process sampler; the answer is the tried point with the lowest smoothed value."""
    import optuna
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    width, points, values = problem.upper - problem.lower, [], []

    def objective(trial):
        points.append([trial.suggest_float(str(i), 0, 1) for i in range(width.size)])
        values.append(problem.simulate(problem.lower + width * points[-1], stream(seed, trial.number)))
        return values[-1]

    study = optuna.create_study(sampler=optuna.samplers.GPSampler(seed=seed))
    study.enqueue_trial({str(i): u for i, u in enumerate((problem.x0 - problem.lower) / width)})
    study.optimize(objective, n_trials=problem.budget)
    kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(width.size), nu=2.5) + kernels.WhiteKernel(
        0.1, (1e-9, 10)
    )
    smooth = GaussianProcessRegressor(kernel, normalize_y=True).fit(points, values).predict(points)
    return problem.lower + width * points[np.argmin(smooth)]


def botorch(problem, seed):
    """Its default model, whose prior scales with the number of inputs. The answer is the tried point that fits lowest.

    With few inputs it opens with 2d + 1 Sobol points, and goes by log noisy expected improvement. With more than ten it
    follows Hvarfner, Hellsten and Nardi (2024): 20 runs, then log expected improvement, searched also near the best.
    """
    import torch
    from botorch import acquisition, fit, models, optim
    from gpytorch.mlls import ExactMarginalLogLikelihood
    from scipy.stats import qmc

    torch.manual_seed(seed)
    size, width, runs = problem.x0.size, problem.upper - problem.lower, itertools.count()
    is_wide = size > 10

    def rewards(units):  # BoTorch maximizes, over the unit cube
        values = [problem.simulate(problem.lower + width * u, stream(seed, next(runs))) for u in units.numpy()]
        return -torch.tensor(values, dtype=torch.double).unsqueeze(1)

    def fitted(earlier=None):
        """With many inputs a fit is slow, so an earlier model lends its hyperparameters four times in five."""
        model = models.SingleTaskGP(units, values)
        if is_wide and earlier is not None and len(units) % 5:
            for part in ("likelihood", "mean_module", "covar_module"):
                getattr(model, part).load_state_dict(getattr(earlier, part).state_dict())
        else:
            fit.fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return model

    sobol = qmc.Sobol(size, seed=seed).random(19 if is_wide else 2 * size + 1)
    units = torch.from_numpy(np.vstack([(problem.x0 - problem.lower) / width, sobol])[: problem.budget])
    values, cube = rewards(units), torch.from_numpy(np.outer([0.0, 1.0], np.ones(size)))
    model = fitted()
    while len(units) < problem.budget:
        if is_wide:
            improvement = acquisition.LogExpectedImprovement(model, model.posterior(units).mean.detach().max())
            effort = {"options": {"sample_around_best": True, "maxiter": 60}, "retry_on_optimization_warning": False}
        else:
            improvement, effort = acquisition.qLogNoisyExpectedImprovement(model, units), {}
        proposal, _ = optim.optimize_acqf(improvement, cube, q=1, num_restarts=5, raw_samples=256, **effort)
        units, values = torch.cat([units, proposal]), torch.cat([values, rewards(proposal)])
        model = fitted(model)
    return problem.lower + width * units[model.posterior(units).mean.argmax()].numpy()


def pybads(problem, seed):
    """Told that there is noise. It keeps no runs for a final estimate, so all of them go to its search."""
    from pybads import BADS

    runs, inset = itertools.count(), (problem.upper - problem.lower) / 20
    search = BADS(
        lambda x: problem.simulate(x.ravel(), stream(seed, next(runs))),
        problem.x0,
        lower_bounds=problem.lower,
        upper_bounds=problem.upper,
        plausible_lower_bounds=problem.lower + inset,
        plausible_upper_bounds=problem.upper - inset,
        options={
            "display": "off",
            "max_fun_evals": problem.budget,
            "noise_final_samples": 0,
            "random_seed": seed + 1,
            "uncertainty_handling": True,
        },
    )
    return search.optimize().x.ravel()


def by_simopt(name, replicate, start, bounds, budget, seed, gradients=None, **options):
    """A solver of the SimOpt testbed, which only takes problems of its own class.

    `replicate(x, rng)` gives the objective and then each constraint's excess. `gradients(x)` has a row for each excess.
    """
    from simopt.base import ConstraintType, Objective, RepResult, StochasticConstraint
    from simopt.directory import solver_directory
    from simopt.experiment.run_solver import _run_mrep
    from simopt.models.example import ExampleProblem

    class Wrapped(ExampleProblem):
        gradient_available = False
        n_stochastic_constraints = len(gradients(np.array(start, float))) if gradients else 0
        constraint_type = ConstraintType.STOCHASTIC if gradients else ConstraintType.BOX
        lower_bounds, upper_bounds = map(tuple, bounds)

        def before_replicate(self, rng_list):
            # Seeded from SimOpt's stream, so that the solver's common random numbers carry over.
            self.rng = stream(seed, int(rng_list[0].random() * 2**32))

        def replicate(self, x):
            value, *excess = np.atleast_1d(replicate(x := np.array(x, float), self.rng))
            limits = list(map(StochasticConstraint, excess, gradients(x))) if gradients else None
            return RepResult([Objective(value)], limits)

    wrapped = Wrapped(fixed_factors={"initial_solution": tuple(start), "budget": budget})
    return np.array(_run_mrep(solver_directory[name](fixed_factors=options), wrapped, seed)[0]["solution"].iloc[-1])


def simopt_solver(name):
    def solve(problem, seed):
        return by_simopt(name, problem.simulate, problem.x0, (problem.lower, problem.upper), problem.budget, seed)

    return solve


# Each peer, and the modules that it needs.
PEERS = {
    "astro-df": (simopt_solver("ASTRODF"), ["simopt"]),
    "simopt-strong": (simopt_solver("STRONG"), ["simopt"]),
    "nelder-mead": (simopt_solver("NELDMD"), ["simopt"]),
    "spsa": (simopt_solver("SPSA"), ["simopt"]),
    "cma-es": (cma_es, ["cma"]),
    "py-bobyqa": (bobyqa, ["pybobyqa"]),
    "optuna-gp": (optuna_gp, ["optuna", "sklearn", "torch"]),
    "botorch": (botorch, ["botorch"]),
    "pybads": (pybads, ["pybads"]),
}
# Bayesian optimization needs a box and few runs.
ONLY_ON = {"optuna-gp": ("small", "hills"), "botorch": ("small", "hills", "wide")}
ONLY_ON["pybads"] = "small", "hills", "coco", "ridges"


def feasible(suite):
    """The peers that can finish a suite."""
    if suite == "large":  # the others build a local model at each step, which is slow at 200 variables
        return ["nelder-mead", "spsa", "cma-es"]
    return [name for name in PEERS if suite in ONLY_ON.get(name, [suite])]


def installed(names):
    """Those of these peers that can run here, with a note for each of the others."""
    missing = {name: [module for module in PEERS[name][1] if not importlib.util.find_spec(module)] for name in names}
    for name in filter(missing.get, names):
        print(f"Skipping {name}: {', '.join(missing[name])} not installed.")
    return [name for name in names if not missing[name]]
