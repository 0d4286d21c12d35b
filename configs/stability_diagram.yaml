# dI/dV of a quantum dot over its gate and its bias. A quarter of the points is solved.
# Those with the level far from the Fermi energy climb to rung 5, and take minutes and over 6 GB each.
# Run it with:  keldysh-jax parquet configs/stability_diagram.yaml
model:
  U: 2.0
  T: 0.05
  eps_d: {from: -7, to: 5, points: 21}
  bias: {from: -12, to: 12, points: 21}
accuracy: draft
observables: [differential_conductance]
save_vertex: none
output: results/stability_diagram
