"""The one loop, and the only caller of a simulator.

docs/architecture.md has the parts of the core. These files serve them:
- `solve.py`: A solve from its checks to its result, with its iterations and the callback
- `simulation_search.py`, `start.py`: A search over a simulation, from a start that works or from wherever a journal
  left it
- `simulation_solve.py`, `front_solve.py`, `closing.py`: Its end: the final runs, the move that closes its equations,
  and the result
- `checkpoint.py`, `saving.py`: Where a solve stands, and that as text for the journal
- `scales.py`: Chooses each input's scale, and converts a method's requests and incumbents. So a method sees only the
  search's values, and the loop only the user's.
- `noise.py`, `diagnosis.py`: What the runs show of the noise; whether they drift or disagree with prior runs; and
  whether the search got anywhere
- `findings.py`, `replications.py`: What a method's runs say of the optimum, in the user's terms; and the runs of
  `evaluate` and `compare`
- `runner.py`, `parallel/`, `journal/`: Makes runs here or on workers, and records them
- `crashes.py`, `table.py`: Recognises huge outputs that mark a crash; and names the columns of the runs
- `simulator.py`, `jobs.py`, `black_box.py`, `command.py`, `templates.py`: From a decision to the user's code, and back
- `program.py`, `windows.py`, `interrupt.py`: An outside program's processes and output, and the signals that end a
  solve
"""
