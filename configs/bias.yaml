# A quantum dot between two leads at +bias/2 and -bias/2. The table gives the current.
# Run it with:  keldysh-jax parquet configs/bias.yaml
model: {U: 1.5, delta: 1.0, T: 0.015, bias: 1.0}
output: results/bias
