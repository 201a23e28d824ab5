format: 1
name: lighthubert
description: Train one supernet; each budget then picks a subnet from it by search.
reference: "Wang et al., LightHuBERT, 2022, arXiv 2203.15610"
sparsity: 0.714  # the paper's 27M subnet of Base
seconds_per_step: 400
# From Base: the small subnet has 26.87M parameters. We cannot account for the rest of the paper's 27.00M.
stages:
  - student: {supernet: true, init: teacher}
  - train:
      steps: 50000
      learning_rate: 2.0e-4
      warmup: 0.05
      betas: [0.9, 0.98]
      ease_in_hours: 200  # not in the paper: without it, a run of minutes learns next to nothing
      objective: &loss {name: ffn-average, top_layers: 8/12, mask_probability: 0.65, mask_span: 10}
  - train:
      steps: 200000
      learning_rate: 2.0e-4
      warmup: 0.05
      betas: [0.9, 0.98]
      ease_in_hours: 200  # not in the paper: without it, a run of minutes learns next to nothing
      objective: *loss
      # The paper's small space. Its base space: widths and heads [2/3, 5/6, 1/1], ffn_ratios [3.5, 4], depths [1/1]
      subnets: &space {widths: [1/3, 1/2, 2/3], heads: [1/3, 1/2, 2/3], ffn_ratios: [3, 3.5, 4], depths: [10/12, 11/12, 12/12]}
  - search: {subnets: *space, candidates: 24}
