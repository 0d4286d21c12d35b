# The Hubbard model by DMFT. Run it with:  keldysh-jax dmft config.yaml [key=value ...]
# Energies are in any one unit. The lattice, U and T are required.
lattice: {kind: square, t: 1.0, t_prime: 0.0}   # or bethe with D, cubic with t, or
# lattice: {kind: tight_binding, hoppings: [[1, 0, -1.0], [0, 1, -1.0], [1, 1, -1.0]]}

model:
  U: 8.0                    # the interaction
  T: [1.0, 0.7, 0.5]        # a list makes a sweep, in which each point starts from the last
  filling: 0.85             # electrons of both spins on each site; or give mu

solver: heom                # or hartree, pt2, parquet, flow
accuracy: 0.02              # the relative error of the local G
observables: [resistivity, thermopower]

# dmft: {initial: insulator, mixing: 0.5, iterations: 100}
# heom: {modes: 6, depth: 5}   # both are raised as far as needed unless given

# output: results/dmft      # results/<command> unless given
