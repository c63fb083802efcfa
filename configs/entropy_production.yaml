system: entropy_production
lam: 0.5
steady: true
