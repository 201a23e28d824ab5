"""From audio files to words with times. On an export, it imports neither torch nor Transformers."""
