system: fput_heat
lam: 0.25
steady: true
