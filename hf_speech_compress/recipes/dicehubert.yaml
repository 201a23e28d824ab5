format: 1
name: dicehubert
description: Train a narrow student from scratch, by masked prediction of the teacher's k-means labels.
reference: "Chi et al., DiceHuBERT: Distilling HuBERT with a Self-Supervised Learning Objective, 2025"
seconds_per_step: 2800  # HuBERT's 32 GPUs with 87.5 s each
stages:
  - student: {width: 1/2, init: random, fit: width}  # shallow: {layers: 2, init: random}
  - train:
      steps: 400000
      learning_rate: 5.0e-4
      warmup: 0.08
      betas: [0.9, 0.98]
      epsilon: 1.0e-6
      weight_decay: 0.01
      ease_in_hours: 200  # not in the paper: without it, a run of minutes learns next to nothing
      objective:
        name: masked-prediction
        layer: 9/12
        clusters: 500
        temperature: 0  # above 0: soft labels
        mask_probability: 0.08
        mask_span: 10
        feature_weight: 0  # above 0: add the feature loss
