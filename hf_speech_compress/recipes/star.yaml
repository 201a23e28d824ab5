format: 1
name: star
description: A thin, deep student matches the teacher's frame-by-frame Gram matrices.
reference: "Jang et al., STaR, 2024, arXiv 2312.09040"
seconds_per_step: 400
# From Base: STaRHuBERT has 22.50M parameters. The paper's 22.31M lack a linear layer after the front end.
stages:
  # For STaRHuBERT, take this student instead (STaRHuBERT-L: ffn 29/64):
  # - student: {width: 9/16, ffn: 61/192, heads: 2/3, init: random, conv: [[1/4, 10, 5], [1/2, 1, 1], [1/2, 3, 2], [1/2, 3, 2], [1/2, 3, 2], [1/2, 3, 2], [27/32, 1, 1], [27/32, 2, 2], [27/32, 2, 2]]}
  - student: {width: 1/2, init: front_end, fit: width}
  - train:
      steps: 200000
      learning_rate: 5.0e-4
      warmup: 0.05
      betas: [0.9, 0.98]
      epsilon: 1.0e-6
      objective: {name: star, layer_weight: 1, intra_layer_weight: 1}
