"""Speed, memory and quality, measured. docs/performance.md and docs/results.md hold the figures."""
