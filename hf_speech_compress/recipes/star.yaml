format: 1
name: star
description: A thin, deep student matches the teacher's frame-by-frame Gram matrices.
reference: "Jang et al., STaR, 2024, arXiv 2312.09040"
seconds_per_step: 400
stages:
  - student: {width: 1/2, init: front_end, fit: width}
  - train:
      steps: 200000
      learning_rate: 5.0e-4
      warmup: 0.05
      objective: {name: star, layer_weight: 1, intra_layer_weight: 1}
