# Networks learn how the noise follows the season, from held-out observations.
seed_everything: 0
model:
  layer:
    class_path: NeuralKalmanLayer
    init_args:
      linear:
        state_dim: 2
        obs_dim: 2
      depends_on: covariates
      covariate_dim: 2
      adapts: transition_cov
      hidden_dim: 16
  loss: held_out
  learning_rate: 1e-2
data:
  class_path: SimulatedData
  init_args:
    system: seasonal
    sequences: 256
    steps: 80
    noise: 0.5
trainer:
  max_epochs: 40
  gradient_clip_val: 1.0
