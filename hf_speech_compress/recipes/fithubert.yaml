format: 1
name: fithubert
description: A thin, deep student at half the frame rate, from scratch, with a hint from every teacher layer.
reference: "Lee et al., FitHuBERT, 2022, arXiv 2207.00555"
seconds_per_step: 300  # 24 LibriSpeech utterances
# From Base: 20.75M parameters. The paper's 22.03M add two convolutions for the frame rate, and a last head.
stages:
  - student:
      width: 5/8  # 480 of 768
      ffn: 5/32  # 480 of 3,072
      # Channels as a share of the teacher's 512, kernel, stride.
      conv: [[1/4, 10, 5], [1/2, 1, 1], [1/2, 3, 2], [1/2, 3, 2], [1/2, 3, 2], [1/2, 3, 2], [1/1, 1, 1], [1/1, 2, 2], [1/1, 2, 2]]
      half_rate: true
      init: random
      fit: width
  - train:
      steps: 1170000  # 100 epochs of LibriSpeech
      learning_rate: 5.0e-4
      warmup: 0.05
      betas: [0.9, 0.98]
      epsilon: 1.0e-6
      weight_decay: 1.0e-6
      objective: {name: masked-distillation, mask_probability: 0, inner_weight: 0.1}  # no mask: the hints alone
