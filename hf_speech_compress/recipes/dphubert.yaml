format: 1
name: dphubert
description: Learn which units to drop, with L0 gates, while distilling; slice; distil again.
reference: "Peng et al., DPHuBERT: Joint Distillation and Pruning of Self-Supervised Speech Models, 2023"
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
        name: layerwise  # or prediction, for prediction-layer matching
        layers: [0, 1/3, 2/3, 3/3]  # 0, 4, 8 and 12 of 12
        l1: 1
        l2: 0
        cosine: 1
  - train:
      steps: 25000
      learning_rate: 1.0e-4
      warmup: 0.2
      activation_dropout: 0
      objective: *loss  # equal options carry the learned projections over
