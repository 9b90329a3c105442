# Learn a linear model from gappy positions in a plane, by marginal likelihood.
seed_everything: 0
model:
  layer:
    class_path: KalmanLayer
    init_args:
      state_dim: 4
      obs_dim: 2
  loss: likelihood
  learning_rate: 1e-2
data:
  class_path: SimulatedData
  init_args:
    system: tracking
    sequences: 256
    steps: 50
    missing: 0.3
trainer:
  max_epochs: 40
  patience: 10
  gradient_clip_val: 1.0
