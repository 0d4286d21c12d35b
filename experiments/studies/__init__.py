"""The comparisons that `python -m experiments.validate` runs. Energies are in units of Δ."""
