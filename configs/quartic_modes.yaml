system: quartic_modes
lam: 2
t_end: 2
