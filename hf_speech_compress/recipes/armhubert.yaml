format: 1
name: armhubert
description: Every second layer reuses the attention maps before it. Trained from scratch by masking distillation.
reference: "Jang et al., Recycle-and-Distill, 2023, arXiv 2305.11685"
seconds_per_step: 1800  # 144 LibriSpeech utterances
# From Base: 27.05M parameters. The paper's 26.45M lack a linear layer after the front end, and a read-out for state 0.
stages:
  - student:
      width: 5/8  # 480 of 768. ARMHuBERT-S: 9/16, with ffn 17/64 and 27/32 in the last three convs
      ffn: 9/32  # 864 of 3,072
      # Channels as a share of the teacher's 512, kernel, stride.
      conv: [[1/4, 10, 5], [1/2, 1, 1], [1/2, 3, 2], [1/2, 3, 2], [1/2, 3, 2], [1/2, 3, 2], [15/16, 1, 1], [15/16, 2, 2], [15/16, 2, 2]]
      reuse_maps: true
      read_outs: true  # each layer's linear head is kept, and its output is the hidden state
      init: random
      fit: width
  - train:
      steps: 390000  # 200 epochs of LibriSpeech
      learning_rate: 5.0e-3
      warmup: 0.05
      betas: [0.9, 0.98]
      epsilon: 1.0e-6
      weight_decay: 1.0e-6
      ease_in_hours: 200  # not in the paper: without it, a run of minutes learns next to nothing
      objective: {name: masked-distillation, mask_probability: 0.8, mask_span: 10, inner_weight: 0.1, project: false}
