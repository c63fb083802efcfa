system: xy_lattice
lam: 1
t_end: 1
