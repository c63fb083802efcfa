# The paper's recipe. It takes hours on a CPU.
system: harmonic_trap
lam: 0
t_end: 0.6
dtype: float32
remove_bias: false
flow: {kind: realnvp, layers: 8, width: 32, pretrain_steps: 2000, standardize: false}
tdvp:
  scheme: euler
  solver: cg
  cg_accelerated: false
  fisher_products: finite_difference
  sampling: random
  force: strong
  dt: 1.0e-4
  samples: 1000
  shift: 1.0e-4
  cg_iterations: 50
