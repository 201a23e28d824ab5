format: 1
name: melhubert
description: Pre-train a log-mel model in two stages. A teacher, if given, only lends its shape.
reference: "Lin et al., Is Smaller Always Faster?, section IV-A"
seconds_per_step: 400  # 32 LibriSpeech utterances
stages:
  # For the 10 ms model: frame_ms 10, mask_probability 0.07, mask_span 10, and 1760000 steps in both stages.
  - student: {front_end: log_mel, frame_ms: 20, init: random}
  - promote  # so the first targets come from its own log-mel frames
  - train: &training
      steps: 1760000  # 200 epochs of LibriSpeech
      learning_rate: 1.0e-4
      rate_width: 768  # a narrower model gets a higher rate
      warmup: 0.02
      schedule: constant_with_warmup
      dropout: 0.1
      ease_in_hours: 200  # not in the paper: without it, a run of minutes learns next to nothing
      objective: &loss
        name: masked-prediction
        layer: input
        clusters: 512
        centre_clips: true  # not in the paper: on few speakers, the labels would mostly tell them apart
        context: 2  # not in the paper: one frame's label teaches a short run too little
        mask_probability: 0.14
        mask_span: 5
        # Not in the paper, and only while easing in: fewer masks and softer labels.
        easy_mask_probability: 0.05
        easy_temperature: 0.5
  - promote
  - train:
      <<: *training
      steps: 880000
      objective: {<<: *loss, layer: 9/12}
