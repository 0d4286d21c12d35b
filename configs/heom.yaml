# The numerically exact solver. Run it with:  keldysh-jax heom config.yaml [key=value ...]
# Energies are in any one unit. Only model.U is required.
model:
  U: 5.0                    # the interaction; a list, such as [4, 6, 8], makes a sweep
  delta: 1.0                # half-width of the non-interacting level
  T: 0.2                    # the temperature; a lower one costs more
  # eps_d: -1.5             # the level; -U/2 (half filling) unless given
  # field: 0.1              # shifts spin up by +field and spin down by -field
  # bias: 0.5               # two leads at +bias/2 and -bias/2
  # bath: {shape: semicircle, half_width: 10}   # a wide band unless given

accuracy: 0.01              # the relative error of G and of the self-energy

# heom: {modes: 6, depth: 5}   # both are raised as far as needed unless given

# output: results/heom      # results/<command> unless given
