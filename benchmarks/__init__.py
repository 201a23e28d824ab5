"""Speed, memory and quality, measured. docs/performance.md and docs/methods.md hold the figures."""
