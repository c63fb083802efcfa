# The paper's recipe, but from a Gaussian: a flow from a box has an edge that the strong force
# cannot see. The paper gives no cap on CG here, so it is 30 as in its other runs.
system: entropy_production
lam: 0.5
t_end: 1
dtype: float32
remove_bias: false
flow: {kind: realnvp, layers: 4, width: 64, pretrain_steps: 500, standardize: false}
tdvp:
  scheme: euler
  solver: cg
  cg_accelerated: false
  fisher_products: finite_difference
  sampling: random
  force: strong
  dt: 1.0e-3
  samples: 4096
  shift: 1.0e-3
  cg_iterations: 30
