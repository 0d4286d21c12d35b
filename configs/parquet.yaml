# The parquet equations. Run it with:  keldysh-jax parquet config.yaml [key=value ...]
# Energies are in any one unit. Only model.U is required.
model:
  U: 1.5707963267948966     # the interaction; a list, such as [0.5, 1.0, 1.5], makes a sweep
  delta: 1.0                # half-width of the non-interacting level
  T: 0.015707963267948967   # the temperature; here 0.01 U
  # eps_d: -0.5             # the level; -U/2 (half filling) unless given
  # field: 0.1              # shifts spin up by +field and spin down by -field
  # bias: 0.5               # two leads at +bias/2 and -bias/2
  # bath: {shape: semicircle, half_width: 10}   # a wide band unless given

formalism: keldysh          # keldysh (real frequencies) or matsubara
accuracy: standard          # draft, standard or fine
approximation: full         # full, or the cheaper K2 and K1

parquet:
  max_iterations: 400

# output: results/parquet   # results/<command> unless given
