"""What the runs say of the optimum: how much better than the answer it may be, and where it may lie."""
