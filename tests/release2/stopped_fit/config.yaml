model:
  U: 0.006
  delta: 0.006
  T: 0.0004
  eps_d: null
  field: 0.0
  bias: 0.0
  bath: null
  leads: null
formalism: keldysh
accuracy: draft
rung: null
grid: null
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
  data: spectrum.dat
  columns: [bias, dI/dV]
  parameters: [amplitude, background, slope, shift, fano, U, delta]
  method: pt2
  max_steps: 40
output: stopped_fit
save_vertex: all
observables: []
checkpoint_interval: 300.0
distributed: null
