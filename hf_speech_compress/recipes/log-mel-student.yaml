format: 1
name: log-mel-student
description: Swap a waveform teacher's conv front end for log-mel frames, and distil. A budget sets the depth.
reference: "MelHuBERT's front end, with DPHuBERT's loss"
stages:
  - student: {front_end: log_mel, frame_ms: 20, init: teacher}
  - train:
      steps: 100000
      learning_rate: 2.0e-4
      warmup: 0.07
      objective: {name: layerwise, projections: separate}
