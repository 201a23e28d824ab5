format: 1
name: dphubert-warm
description: dphubert for short runs. The gates and weights start from the one-shot student.
reference: The recipe dphubert, from an Optimal Brain Surgeon start. It is not the paper's method.
sparsity: 0.75
seconds_per_step: 64
stages:
  - train:
      steps: 4000
      learning_rate: 5.0e-6
      rate_width: 768  # a narrower model gets a higher rate
      warmup: 0.1
      dropout: 0
      gates:
        units: [conv, heads, ffn]
        start: one-shot
      objective: &loss {name: layerwise}
  - train:
      steps: 12000
      learning_rate: 5.0e-4
      whiten: true
      find_rate: true  # unless --learning_rate gives one
      checks: 2
      warmup: 0.1
      dropout: 0
      objective: *loss
