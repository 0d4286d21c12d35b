# The frequency flow: only its last layer is a physical model.
# Run it with:  keldysh-jax flow configs/flow_frequency.yaml
model: {U: 1.5, delta: 1.0, T: 0.015}
flow: {regulator: frequency, start: 10, loops: 3}
output: results/flow_frequency
