system: dragged_trap
lam: 1
t_end: 2
