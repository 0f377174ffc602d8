"""Power control: budgets, objectives, baselines, the search and the learned policy."""
