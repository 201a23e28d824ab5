format: 1
name: combined
description: Distil to half the depth, then prune heads, then FFN units.
reference: "Lin et al., Is Smaller Always Faster?, section V-D"
seconds_per_step: 50
stages:
  - student: {layers: 1/2, init: front_end}
  - train:
      steps: 200000
      learning_rate: 1.0e-4
      warmup: 0.02
      objective: {name: kl, clusters: 512, temperature: 1, mask_probability: 0}
  - prune:
      pruner: head-gradient
      units: [heads]
      keep: 1/2  # 72 heads to 36
      rounds: 2
      recovery: &recovery
        steps: 25000
        learning_rate: 1.0e-5
        warmup: 0
        schedule: constant_with_warmup
        # To recover by distillation: objective: layerwise
        objective: {name: masked-prediction, clusters: 512, mask_probability: 0.14, mask_span: 5, fit_head: true}
  - prune:
      pruner: magnitude
      units: [ffn]
      keep: 1/6  # 3,072 units to 512; a budget on the command line replaces this
      rounds: 5
      recovery: *recovery
