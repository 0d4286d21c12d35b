# A Kondo resonance that fades as T rises. Run it with:  keldysh-jax heom configs/kondo.yaml
# Energies are in units of the level's half-width.
model:
  U: 8
  T: [0.4, 0.2, 0.1, 0.05]
observables: [conductance, double_occupancy]
output: results/kondo
