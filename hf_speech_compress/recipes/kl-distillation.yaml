format: 1
name: kl-distillation
description: Train new, fewer layers on the teacher's posterior over clusters.
reference: "Lin et al., Is Smaller Always Faster?, section IV-E"
seconds_per_step: 400
stages:
  - student: {layers: 1/2, init: front_end}  # 6 of 12; the paper also has layers: 2
  - train:
      steps: 200000
      learning_rate: 1.0e-4
      warmup: 0.02
      objective: {name: kl, clusters: 512, temperature: 1, mask_probability: 0}
