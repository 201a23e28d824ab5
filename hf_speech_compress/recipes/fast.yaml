format: 1
name: fast
description: Prune and reshape in one shot from a few minutes of audio, then distil for as long as you allow.
reference: Optimal Brain Surgeon (Hassibi and Stork, 1993) for the order of removal; then layer-to-layer distillation
sparsity: 0.75
seconds_per_step: 64
max_clip_seconds: 4  # many short clips make a better batch than a few long ones, and attention costs less
stages:
  - prune:
      pruner: one-shot
      units: [conv, heads, ffn]
      reshape: [front_end, frame_rate, width, positions]  # each only where it lowers the measured error
  - train:
      steps: 20000
      learning_rate: 2.0e-3
      rate_width: 192  # the rate is for this width
      rate_power: 2  # 1.25e-4 at Base's width, where a higher rate undoes much of the one-shot fit
      warmup: 0.05
      dropout: 0
      front_end_gradient: auto  # a front end that lost few channels is frozen, and its output cached
      batch_repeats: 4  # the teacher runs on one step in four
      teacher_cache_gb: 4
      augment: auto  # a light front end also hears some noisy and narrow-band clips
      betas: [0.9, 0.98]
      objective:
        name: layerwise
        layers: matched
        layer_zero: hidden
        projections: auto  # none where the widths are equal, so every hidden state stays in the teacher's space
        scaled: true
        l1: 0
        l2: 1
        cosine: 0
