system: maier_stein
lam: 0.5
t_end: 1.5
