"""The cost of a model, and the allocation of a limit on that cost."""
