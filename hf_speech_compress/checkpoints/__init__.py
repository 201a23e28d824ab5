"""Models on disk and on the Hub: the families, loading, saving and task heads."""
