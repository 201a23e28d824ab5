format: 1
name: masked-distillation
description: A thin, deep student matches every teacher layer while its input is masked.
reference: "Jang et al., 2023, arXiv 2305.11685"
seconds_per_step: 400
stages:
  - student: {width: 1/2, init: front_end, fit: width}
  - train:
      steps: 200000
      learning_rate: 5.0e-4
      warmup: 0.05
      objective: {name: masked-distillation, mask_probability: 0.8, mask_span: 10, inner_weight: 0.1}
