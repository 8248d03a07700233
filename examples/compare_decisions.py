"""Solve a model, see how the answer moves with a Param, and check its gain over the start."""

import runpy
from pathlib import Path

import pyrsm

model = runpy.run_path(str(Path(__file__).resolve().parent.parent / "models" / "newsvendor.py"))["model"]
start = [model.order.value]

for cost in (2, 4, 8):
    model.cost = cost
    result = pyrsm.solve(model, budget=1000, seed=1)
    print(f"cost {cost}: order {result.values['order']:.0f}")
    # One seed puts both decisions on the same streams.
    print("  profit at the start: ", pyrsm.evaluate(model, start, seed=2))
    print("  profit at the answer:", pyrsm.evaluate(model, seed=2))
