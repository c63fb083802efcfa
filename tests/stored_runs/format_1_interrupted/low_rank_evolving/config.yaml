format: 1
system: harmonic_trap
plugin: []
params:
  n: 3
  alpha: 0.5
  radius: 2.0
  omega: 1.0
  noise: 0.25
  variance: 0.25
lam: 1.0
t_end: 0.1
steady: false
method: tdvp
tolerance: 0.001
remove_bias: true
seed: 0
save_times: []
dtype: float64
memory_gb: 1.0
out: null
checkpoint_seconds: 0.0
flow:
  kind: low_rank
  max_parameters: 2000
  rank: 4
  layers: 4
  width: 64
  bins: 8
  pretrain_steps: null
tdvp:
  force: auto
  solver: auto
  scheme: rosenbrock
  dt: null
  samples: null
  sampling: sobol
  shift: null
  shift_start: null
  shift_decay: 0.95
  cg_iterations: 200
  cg_tolerance: 1.0e-06
  cg_accelerated: true
  fisher_products: autograd
  max_steps: 5000
spacetime:
  degree: null
  samples: null
  max_iterations: 200
trainer:
  accelerator: auto
  devices: 1
  num_nodes: 1
  strategy: auto
wandb:
  mode: disabled
  project: dpf_lightning
  entity: null
  group: null
