# The delta flow at fixed T/delta: its layers are a sweep in U/delta alone.
# Run it with:  keldysh-jax flow configs/flow_fixed_ratio.yaml
model: {U: 1.5, delta: 1.0, T: 0.015}
flow: {regulator: delta, fixed: T/delta, start: 10, loops: 3, save_at: [4, 2]}
output: results/flow_fixed_ratio
