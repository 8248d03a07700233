"""Solve a model, and compare its answer with what is done today."""

import runpy
from pathlib import Path

import pyrsm

model = runpy.run_path(str(Path(__file__).resolve().parent.parent / "models" / "newsvendor.py"))["model"]
today = {"order": model.order.value}
result = pyrsm.solve(model, budget=1000, seed=1)

comparison = pyrsm.compare(model, {"today": today, "proposed": result}, replications=2000, seed=2)
print(comparison)
print("The gain is", comparison.difference("proposed"))
