# The Jarzynski equality: ln Z = 0.0625 exactly.
system: ou_jarzynski
lam: 1
t_end: 0.03
