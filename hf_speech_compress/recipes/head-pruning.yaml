format: 1
name: head-pruning
description: Drop the attention heads that matter least, in rounds, and recover after each.
reference: "Lin et al., Is Smaller Always Faster?, section IV-C"
seconds_per_step: 50  # 4 LibriSpeech utterances
stages:
  - prune:
      pruner: head-gradient  # or magnitude, for the L1 score
      units: [heads]
      keep: 1/3  # a budget on the command line replaces this
      rounds: 8  # 12 of Base's 144 heads a round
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
