format: 1
system: maier_stein
plugin: []
params:
  noise: 0.3
  beta: 2.0
  shear: 1.0
  mean: 0.3
  variance: 0.2
lam: 0.5
t_end: 0.05
steady: false
method: global
tolerance: 0.05
cumulants: false
time_limit: null
remove_bias: true
seed: 0
save_times: []
dtype: float64
memory_gb: 1.0
out: null
checkpoint_seconds: 0.0
flow:
  kind: realnvp
  structure: auto
  max_parameters: 2000
  rank: 4
  layers: 2
  width: 4
  bins: 8
  standardize: true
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
  degree: 2
  samples: null
  max_iterations: 20
  learning_rate: null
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
