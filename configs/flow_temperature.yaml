# The temperature flow, from T = 2 U: its layers are a sweep in T.
# Run it with:  keldysh-jax flow configs/flow_temperature.yaml
model: {U: 1.5, delta: 1.0, T: 0.1}
flow: {regulator: temperature, start: 2, loops: 3, save_at: [1, 0.3]}
output: results/flow_temperature
