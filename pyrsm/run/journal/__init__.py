"""The record of finished runs, from which a solve resumes.

In format version 1, each line is a JSON object with a `kind`:
- `journal`: This first line has the `version`, `seed`, `start` and the names of the `functions`. Its `problem` has the
  names, the bounds, and the algebra's values at a few points, near the start and far from it. `is_of_evaluations` marks
  a journal of `evaluate` and `compare`, which a solve refuses, as they refuse that of a solve.
- `plan`: It has the `method`, and the rising `budgets` under which it runs. `staged` lists those that are spent in
  stages. `earlier` counts the runs before it. A plan may carry a `checkpoint` of the solve and the method's `state`,
  each as Base64 of zlib of JSON. One that cannot be read is passed over, which loses no run.
- `run`: `purpose` (`start`, `search` or `final`) and `stream` fix the random numbers, together with the seed. A
  negative `stream` marks a run from `add`. `inputs` and `outputs` are those of all simulations, end to end. `number`
  gives the order in which runs were asked for, and `x` the variables behind the inputs, if those differ. A stream from
  2^31 up marks a spare run, which filled a batch. There may be `gradients` for each simulation, or a skipped `error`.
- `solves`: It records `count` second-stage solves at the decision `inputs`. `key` is a SHA-256 prefix of that decision
  and the scenarios. `replies` has their costs and slopes, or `whole` has an extensive form's solution. An array is its
  shape, and Base64 of zlib of little-endian doubles.
- `answer`: `x` is the decision that a call returned.

Each record ends with `crc`. That is the CRC-32 of the record's JSON without that key, continued from the `crc` before
it. A record that has none is not checked.

Lines are only ever added, in UTF-8 and with `null` for NaN and infinity. A journal still opens and grows after an
editor has added a byte-order mark, changed the line ends or saved it as UTF-16. If a write fails, the solve ends with
an error, and what was written still opens. On a file system without locks, a solve stops with an error once another has
written to its journal. When the budget is raised, a two-stage solve keeps the answer with the smaller gap.
"""
