format: 1
name: ffn-pruning
description: Narrow every FFN by weight norm, in rounds, and recover after each.
reference: "Lin et al., Is Smaller Always Faster?, section IV-D (low-rank approximation)"
seconds_per_step: 50  # 4 LibriSpeech utterances
stages:
  - prune:
      pruner: magnitude
      units: [ffn]
      keep: 1/2  # a budget on the command line replaces this
      rounds: 12  # 128 of Base's 3,072 units a round
      recovery:
        steps: 25000
        learning_rate: 1.0e-5
        warmup: 0
        schedule: constant_with_warmup
        ease_in_hours: 10  # not in the paper: without it, a run of minutes recovers next to nothing
        # To recover by distillation: objective: layerwise
        objective:
          name: masked-prediction
          clusters: 512
          mask_probability: 0.14
          mask_span: 5
          fit_head: true
          anchor_weight: 100  # only while easing in: the teacher was not trained on these labels
