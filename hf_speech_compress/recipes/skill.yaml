format: 1
name: skill
description: DPHuBERT's pruning, matching averages over clusters of similar layers.
reference: "Zampierin et al., SKILL: Similarity-aware Knowledge Distillation for Speech Self-Supervised Learning, 2024"
sparsity: 0.75
seconds_per_step: 640
stages:
  - train:
      steps: 50000
      learning_rate: 2.0e-4
      warmup: 0.3
      activation_dropout: 0
      gates:
        units: [conv, heads, ffn]  # also: attention_sublayers, ffn_sublayers
        learning_rate: 2.0e-2
        ramp: 0.1
        least_steps: 3000  # not in the paper: in a run of fewer steps, the gates move faster
      objective: &loss
        name: skill
        clusters: null  # null: 8 for 12 layers (6 for WavLM), in proportion to the depth
        reduction: sum
        average: both  # teacher: no student averaging; none: no averaging
        layer_weights: null  # or one weight for each hidden state
  - train:
      steps: 25000
      learning_rate: 1.0e-4
      warmup: 0.2
      activation_dropout: 0
      objective: *loss
