"""Audio as people keep it: sources, decoding, the index and batches."""
