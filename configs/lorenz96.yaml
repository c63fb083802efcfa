system: lorenz96
lam: 0.05
steady: true
