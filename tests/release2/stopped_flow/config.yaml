model:
  U: 1.0
  delta: 1.0
  T: 0.1
  eps_d: null
  field: 0.0
  bias: 0.0
  bath: null
  leads: null
formalism: matsubara
accuracy: draft
rung: null
grid:
  n_omega: 11
  n_nu: 7
  n_sigma: 11
  order: cubic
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
  loops: 1
  save_at: [2.0]
  katanin: true
  self_energy_corrections: true
  self_energy_iterations: 10
  self_energy_rtol: null
  self_energy_atol: 1.0e-09
  loop_tolerance: null
  tolerance: 1.0e-07
  max_steps: 200
fit:
  data: null
  columns: null
  parameters: [U, delta, eps_d]
  method: parquet
  max_steps: 40
output: stopped_flow
save_vertex: all
observables: []
checkpoint_interval: 300.0
distributed: null
