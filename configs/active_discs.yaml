system: active_discs
lam: 0.5
steady: true
