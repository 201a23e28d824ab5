format: 1
name: fast
description: Prune and reshape in one shot where the outputs feel it least, then distil while that pays.
reference: Optimal Brain Surgeon (Hassibi and Stork, 1993) and low-rank factorisation, both under the Fisher matrix
max_loss: good  # the fastest student whose verdict is good
seconds_per_step: 64
max_clip_seconds: 10
stages:
  - prune:
      pruner: {name: one-shot, at_head: true, augment: 0.4, augment_without_head: 0.15}
      units: [conv, heads, ffn]
      reshape: [front_end, frame_rate, width, rank]  # each only where it lowers the error
  - train:
      steps: 20000
      while_it_pays: true  # not on a slow device, and only while the held-out error falls
      whiten: true
      find_rate: true  # unless --learning_rate gives one
      warmup: 0.05
      dropout: 0
      front_end_gradient: auto  # a conv front end that lost few channels is frozen, and its output cached
      batch_repeats: 2  # the teacher runs on one step in two
      teacher_cache_gb: 2
      augment: 0.4
      # Hidden states hold the noise too, so a student would spend itself on copying that.
      without_head: {augment: 0.15, batch_repeats: 4, least_clips: 4}
      balance_speakers: true
      checks: 3  # the weights that do best on held-out audio are kept, be they those of the start
      betas: [0.9, 0.98]
      objective: {name: outputs, depth_power: 0}  # without a head, training also mends the lower hidden states
