system: boxed_chain
lam: 1
t_end: 1
