system: phi4_ring
lam: 1
t_end: 1
