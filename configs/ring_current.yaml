system: ring_current
lam: -2
t_end: 0.5
