# Two dots in series, each with its own lead, under a bias.
# Run it with:  keldysh-jax parquet configs/double_dot.yaml
model:
  levels: [[-0.8, 0.7], [0.7, -0.8]]      # half filled, with the hopping 0.7
  interaction: {kind: density, matrix: [[1.0, 0.3], [0.3, 1.0]]}
  delta: 1.0
  T: 0.1
  bias: 1.0
  leads: [{coupling: [1, 0]}, {coupling: [0, 1]}]
accuracy: draft
observables: [noise]
output: results/double_dot
