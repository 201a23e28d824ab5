"""From recordings to words, labels and embeddings. On an export, it imports neither torch nor Transformers."""
