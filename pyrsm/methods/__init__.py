"""The methods, as frozen options objects for `method=`.

- `base.py`, `registry.py`, `auto.py`: What the methods share, their names, and the default's choice
- `adaptive/`, `tuning.py`: The default method, and its tuned constants
- `selection/`: The statistics of a selection: paired differences, margins for feasibility, and the samples that the
  published methods compare
- `optimality/`: The gap, the alternatives and the sensitivity, for every method and from the history alone:
  `ranking.py` among discrete decisions, `local.py` and `draws.py` around the answer, and `options.py` for the other
  options
- `front/`: The two searches for a Pareto front
- `strong/`: STRONG, STRONG-X and STRONG-LS: one search, its surfaces from gradients, and the hybrid screening, on
  `surfaces/screening.py`
- `rsm/`: Automated RSM, on the tests of `surfaces/inference.py` and the analysis of `surfaces/canonical.py`
- `approximation/`: Stochastic approximation, in which SPSA and DiGARSM differ only in how they estimate a slope
- `nelder_mead.py`: The simplex
- `scaled.py`, `experiment.py`, `warm_start.py`: For the published methods: the base of their options, the designs run
  around one centre, and where to begin among runs on record
- `fixed_inputs.py`: What any method comes down to when no simulated input is free
"""

from pyrsm.methods.approximation.digarsm import DiGARSM
from pyrsm.methods.approximation.spsa import SPSA
from pyrsm.methods.auto import Auto
from pyrsm.methods.nelder_mead import NelderMead
from pyrsm.methods.rsm.options import RSM
from pyrsm.methods.strong.large_scale import StrongLS
from pyrsm.methods.strong.options import Strong, StrongX
from pyrsm.twostage.methods import LShaped

__all__ = ["RSM", "SPSA", "Auto", "DiGARSM", "LShaped", "NelderMead", "Strong", "StrongLS", "StrongX"]
