# dI/dV of a quantum dot over its gate and its bias. A quarter of the points is solved.
# Run it with:  keldysh-jax parquet configs/stability_diagram.yaml
model:
  U: 2.0
  T: 0.05
  eps_d: {from: -7, to: 5, points: 21}
  bias: {from: -12, to: 12, points: 21}
accuracy: draft
# This grid is enough for dI/dV. It is not for the self-energy far from half filling, and each such
# point says so. Without this line they climb until that is good too; docs/performance.md has the cost.
rung: 1
observables: [differential_conductance]
save_vertex: none
output: results/stability_diagram
