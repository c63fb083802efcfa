# The paper's recipe. It takes hours on a CPU.
system: ou_jarzynski
lam: 1
t_end: 0.03
dtype: float32
remove_bias: false
flow: {kind: realnvp, layers: 2, width: 64, pretrain_steps: 500, standardize: false}
tdvp:
  scheme: euler
  solver: cg
  cg_accelerated: false
  fisher_products: finite_difference
  sampling: random
  force: strong
  dt: 1.0e-4
  samples: 200000
  shift: 1.0e-3
  cg_iterations: 20
