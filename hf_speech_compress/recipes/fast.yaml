format: 1
name: fast
description: Prune in one shot from a few minutes of audio, then distil for as long as you allow.
reference: Optimal Brain Surgeon (Hassibi and Stork, 1993) for the order of removal; DPHuBERT's loss for the rest
sparsity: 0.75
seconds_per_step: 64
max_clip_seconds: 4  # many short clips make a better batch than a few long ones, and attention costs less
stages:
  - prune:
      pruner: one-shot
      units: [conv, heads, ffn]
  - train:
      steps: 20000
      learning_rate: 5.0e-4
      rate_width: 768  # the rate is for this width; a teacher half as wide gets twice the rate
      warmup: 0.05
      dropout: 0
      front_end_gradient: auto  # a front end that lost few channels is frozen, and its output cached
      batch_repeats: 4  # the teacher runs on one step in four
      teacher_cache_gb: 2
      objective:
        name: layerwise
        layers: [0, 1/8, 1/3, 2/3, 3/3]  # DPHuBERT's, and an early one, where the speaker is
        projections: separate
