format: 1
name: half-width
description: All the layers at half the width, matched layer to layer.
reference: "Ashihara et al., Deep versus Wide, 2022, arXiv 2207.06867"
seconds_per_step: 300
# From Base: 26.87M parameters, as in the paper.
stages:
  - student: {width: 1/2, heads: 1/2, init: front_end, fit: width}
  - train:
      steps: 200000
      learning_rate: 2.0e-4
      warmup: 0.07
      objective: {name: layerwise, layers: matched, layer_zero: hidden, projections: separate, cosine_form: log-sigmoid}
