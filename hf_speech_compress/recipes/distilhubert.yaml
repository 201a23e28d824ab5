format: 1
name: distilhubert
description: Keep the first two layers, and train them to predict three teacher layers.
reference: "Chang et al., DistilHuBERT, 2022"
seconds_per_step: 300  # 24 LibriSpeech utterances
stages:
  - student: {layers: 2, init: teacher}
  - train:
      steps: 200000
      learning_rate: 2.0e-4
      warmup: 0.07
      max_grad_norm: 5
      front_end_gradient: 0.1
      objective:
        name: prediction
        layers: [1/3, 2/3, 3/3]  # 4, 8 and 12 of 12
        cosine: 1
        cosine_form: log-sigmoid
        keep_heads: false
