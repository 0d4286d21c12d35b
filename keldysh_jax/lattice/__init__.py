"""The Hubbard model by dynamical mean-field theory (DMFT). All of it runs in NumPy."""
