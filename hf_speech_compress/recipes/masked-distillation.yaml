format: 1
name: masked-distillation
description: A thin, deep student matches every teacher layer while its input is masked.
reference: "Jang et al., 2023, arXiv 2305.11685"
seconds_per_step: 400
# From Base: MaskHuBERT has 27.24M parameters. The paper's 26.64M lack a linear layer after the front end,
# and a read-out for state 0.
stages:
  # For MaskHuBERT, take this student instead, and add project: false to the objective:
  # - student: {width: 5/8, ffn: 5/24, read_outs: true, init: random, conv: [[1/4, 10, 5], [1/2, 1, 1], [1/2, 3, 2], [1/2, 3, 2], [1/2, 3, 2], [1/2, 3, 2], [15/16, 1, 1], [15/16, 2, 2], [15/16, 2, 2]]}
  - student: {width: 1/2, init: front_end, fit: width}
  - train:
      steps: 200000
      learning_rate: 5.0e-4
      warmup: 0.05
      betas: [0.9, 0.98]
      epsilon: 1.0e-6
      ease_in_hours: 200  # not in the paper: without it, a run of minutes learns next to nothing
      objective: {name: masked-distillation, mask_probability: 0.8, mask_span: 10, inner_weight: 0.1}
