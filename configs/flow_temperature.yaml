# The temperature flow, from T = 2 U: its layers are a sweep in T.
# Run it with:  keldysh-jax flow configs/flow_temperature.yaml
# With few loops this flow violates the FDT, and at low T causality.
model: {U: 1.5, delta: 1.0, T: 0.1}
accuracy: draft
flow: {regulator: temperature, start: 2, loops: 12, save_at: [1, 0.3]}
output: results/flow_temperature
