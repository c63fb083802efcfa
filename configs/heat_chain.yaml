system: heat_chain
lam: 0.2
steady: true
