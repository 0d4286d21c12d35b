# A multiloop fRG flow. Run it with:  keldysh-jax flow config.yaml [key=value ...]
# Energies are in any one unit. Only model.U is required.
model:
  U: 1.5707963267948966     # the interaction; here pi/2
  delta: 1.0                # half-width of the non-interacting level
  T: 0.015707963267948967   # the temperature; here 0.01 U
  # eps_d: -0.5             # the level; -U/2 (half filling) unless given

formalism: keldysh          # keldysh (real frequencies) or matsubara
accuracy: standard          # draft, standard or fine

flow:
  regulator: delta          # delta, interaction, temperature or frequency
  start: 10                 # begin at delta = 10 U
  loops: 3                  # 1, 2, 3, ... or inf
  save_at: [4, 2]           # also keep the solutions at delta = 4 and delta = 2

# output: results/flow      # results/<command> unless given
