format: 1
name: weight-pruning
description: Set the smallest weights to zero, step by step. It saves non-zeros, not time.
reference: "Lin et al., Is Smaller Always Faster?, section IV-B"
sparsity: 0.75  # counted in non-zeros
seconds_per_step: 50  # 4 LibriSpeech utterances
stages:
  - train:
      weights:
        # [density removed each time, density at which the next pair takes over]
        schedule: [[0.2, 0.8], [0.1, 0.5], [0.05, 0.35], [0.025, 0.3], [0.01, 0.1], [0.005, 0.05]]
        window: 15000
        tolerance: 0.001
      steps: 1000000
      learning_rate: 1.0e-5
      warmup: 0
      schedule: constant_with_warmup
      ease_in_hours: 200  # not in the paper: without it, a run of minutes recovers next to nothing
      # To recover by distillation: objective: layerwise
      objective:
        name: masked-prediction
        clusters: 512
        mask_probability: 0.14
        mask_span: 5
        fit_head: true
        anchor_weight: 100  # only while easing in: the teacher was not trained on these labels
