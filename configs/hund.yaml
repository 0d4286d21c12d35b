# A Hund's impurity: two half-filled orbitals, whose spins the coupling J aligns.
# Run it with:  keldysh-jax parquet configs/hund.yaml
model:
  levels: [-1.0, -1.0]                    # half filling is at -(3U - 5J)/2
  interaction: {kind: kanamori, U: 1.0, J: 0.2}
  delta: 1.0
  T: 0.1
accuracy: draft
observables: [chi_m, chi_d]
output: results/hund
