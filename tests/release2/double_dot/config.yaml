model:
  levels: [[0.3, 0.7], [0.7, -0.4]]
  interaction:
    kind: density
    U: null
    J: null
    U_prime: null
    matrix: [[0.6, 0.2], [0.2, 0.6]]
    values: null
  delta: [1.0, 0.5]
  eps_d: null
  T: 0.2
  field: 0.0
  bias: 1.5
  bath: null
  leads:
  - coupling: [1.0, 0.0]
    mu: 0.0
    T: null
  - coupling: [0.0, 1.0]
    mu: 0.0
    T: null
formalism: keldysh
accuracy: draft
rung: null
grid:
  n_omega: 15
  n_nu: null
  n_sigma: 31
  order: null
  omega_scales: null
  nu_scales: null
  map: atan
symmetries: true
error_estimate: false
devices: null
approximation: full
parquet:
  tolerance: null
  max_iterations: 400
  sde: average
flow:
  regulator: delta
  start: 10.0
  fixed: T/U
  shape: linear
  loops: 3
  save_at: []
  katanin: true
  self_energy_corrections: true
  self_energy_iterations: 10
  self_energy_rtol: null
  self_energy_atol: 1.0e-09
  loop_tolerance: null
  tolerance: null
  max_steps: 200
fit:
  data: null
  columns: null
  parameters: [U, delta, eps_d]
  method: parquet
  max_steps: 40
output: double_dot
save_vertex: all
observables: []
checkpoint_interval: 300.0
distributed: null
