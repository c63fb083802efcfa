format: 1
system: double_well
plugin: []
params:
  noise: 0.01
  mean: 1.0
  variance: 0.005
lam: 0.2
t_end: null
steady: true
method: tdvp
tolerance: 0.01
cumulants: false
time_limit: null
remove_bias: true
seed: 0
save_times: []
dtype: float64
memory_gb: 1.0
out: null
checkpoint_seconds: 5.0
flow:
  kind: auto
  structure: auto
  max_parameters: 2000
  rank: 4
  layers: 4
  width: 64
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
  degree: null
  samples: null
  max_iterations: 200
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
