# The paper's recipe, but with the weak force: a spline's Laplacian misses its knots.
# The paper anneals the shift without giving values; these are ours.
system: ring_current
lam: -2
t_end: 0.5
dtype: float32
remove_bias: false
flow: {kind: wrapped_spline, layers: 4, width: 64, bins: 8, standardize: false}
tdvp:
  scheme: euler
  solver: cg
  cg_accelerated: false
  fisher_products: finite_difference
  sampling: random
  force: weak
  dt: 2.0e-3
  samples: 20000
  shift_start: 1.0
  shift: 1.0e-1
  cg_iterations: 30
