system: kpz_ring
lam: -2
steady: true
