# dI/dV of a quantum dot over its gate and its bias: a Coulomb diamond with the Kondo ridge.
# Run it with:  keldysh-jax heom configs/stability_diagram.yaml
# A quarter of the points is solved, and the others are their mirror images.
model:
  U: 8.0
  T: 0.1
  eps_d: {from: -10, to: 2, points: 21}
  bias: {from: -10, to: 10, points: 21}
accuracy: 2.0e-2
observables: [differential_conductance]
save_vertex: none
output: results/stability_diagram
