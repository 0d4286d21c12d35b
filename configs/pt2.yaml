# Second-order perturbation theory. Run it with:  keldysh-jax pt2 config.yaml [key=value ...]
# Energies are in any one unit. Only model.U is required.
model:
  U: 1.5707963267948966     # the interaction; a list, such as [0.5, 1.0, 1.5], makes a sweep
  delta: 1.0                # half-width of the non-interacting level
  T: 0.015707963267948967   # the temperature; here 0.01 U
  # eps_d: -0.5             # the level; -U/2 (half filling) unless given

formalism: keldysh          # keldysh (real frequencies) or matsubara
accuracy: standard          # draft, standard or fine

# output: results/pt2       # results/<command> unless given
