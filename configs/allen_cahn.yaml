system: allen_cahn
lam: 0.5
steady: true
