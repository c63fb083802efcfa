system: rotating_trap
params: {n: 5}
lam: 1
t_end: 2
