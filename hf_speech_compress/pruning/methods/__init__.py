"""One pruner a file or folder."""
