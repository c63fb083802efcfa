system: first_passage
lam: 0
t_end: 0.5
