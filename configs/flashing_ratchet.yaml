system: flashing_ratchet
lam: 1
steady: true
