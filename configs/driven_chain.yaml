system: driven_chain
lam: -0.5
steady: true
