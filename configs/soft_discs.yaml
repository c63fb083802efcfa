system: soft_discs
lam: 1
t_end: 1
