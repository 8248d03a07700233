"""The ways in: each checks its call, compiles the model, runs it, and hands the answer back."""

from pyrsm.api.evaluation import compare, evaluate
from pyrsm.api.solving import minimize, solve

__all__ = ["compare", "evaluate", "minimize", "solve"]
