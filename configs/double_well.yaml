system: double_well
lam: 1
t_end: 1
