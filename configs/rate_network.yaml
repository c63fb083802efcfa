system: rate_network
lam: 0.3
steady: true
