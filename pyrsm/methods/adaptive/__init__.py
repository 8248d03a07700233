"""The default method: a trust-region search on one local polynomial, fitted to all the runs so far.

`search.py` has the phases on one page. Each gets the history and its own part of the state, and changes no other.
- Before the others: `smooth.py` alone solves a model whose black boxes are smooth `ExternalFunction`s.
- Global search: `exploration.py` gives it its share of the runs. `improvement.py` is the acquisition for one objective,
  `penalized.py` gives each run one score, and `window.py` follows a kink. `enumeration.py` runs through a small space
  without noise.
- Trust region: `rounds.py` shares the runs among descents, `trust_region.py` restarts them, and `descent.py` is one of
  them.
- A descent's fit: `local_model.py` and `surrogate.py`, on `regression.py`, `terms.py`, `links.py` and `tails.py`
- A descent's moves: `stepping.py` takes a step. `adaptation.py` changes the `sampling_region.py`. `integers.py` and
  `plateaus.py` look far off.
- Selection: `selection.py`, with `standing.py` for what one candidate's runs say, and `challengers.py` for other
  integers. `lists.py` hands it all the decisions, and `rivals.py` bounds how much better any may be.
- All phases: `experiments.py` makes their runs. `outliers.py` and `edge.py` deal with runs that stand out or fail, and
  `corrections.py` with constant penalties and the level of prior runs.

With n inputs, its batches usually have at least 2n + 4 runs, and the test of a step has 8. With `batch_size` it fills
every batch but the last, and needs more than two batches, or three with integer inputs or simulated constraints.
"""
