# Parquet at four couplings, each starting from the one before.
# Run it with:  keldysh-jax parquet configs/sweep.yaml
model: {U: [0.5, 1.0, 1.5, 2.0], delta: 1.0, T: 0.015}
save_vertex: last
output: results/sweep
