"""What a model costs, and how a limit on that cost is spent."""
