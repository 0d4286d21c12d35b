# Fit U, delta and eps_d to spectrum.csv, whose first line says how it was made.
# Run it with:  keldysh-jax fit configs/fit.yaml
model: {U: 1.0, delta: 1.2, T: 0.1, eps_d: -0.3}
accuracy: draft
fit: {data: spectrum.csv, parameters: [U, delta, eps_d], method: parquet}
output: results/fit
