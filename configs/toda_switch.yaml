system: toda_switch
lam: 1
t_end: 1
