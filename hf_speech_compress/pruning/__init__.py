"""Gates, costs and budgets, the pruners, and the one function that slices."""
