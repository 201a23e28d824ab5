format: 1
name: truncate
description: Keep the first layers. No training.
reference: "Lin et al., Is Smaller Always Faster?, section V"
stages:
  - student: {layers: 1/2, init: teacher}
