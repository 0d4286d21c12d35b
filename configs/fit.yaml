# Fit the model to a spectral function. Run it with:  keldysh-jax fit config.yaml [key=value ...]
# Energies are in the unit of the table's frequencies.
model:                      # where the fit starts, and the parameters that it leaves alone
  U: 1.0
  delta: 1.2
  T: 0.1
  eps_d: -0.3

accuracy: draft             # draft, standard or fine

fit:
  data: spectrum.csv        # your table, beside this file: frequency, A and optionally its error
  # columns: [1, 3]         # which columns those are, by number or by name
  parameters: [U, delta, eps_d]   # any of U, delta, T, eps_d, field, bias, and for a measured
                                  # curve amplitude, background, slope, shift, fano, broadening
  method: parquet           # parquet, or the faster pt2
  # broadening: 0.05        # the root-mean-square width of the instrument's Gaussian
  # thermal: true           # fold with the derivative of the Fermi function, as a junction does
  max_steps: 40

# output: results/fit       # results/<command> unless given
