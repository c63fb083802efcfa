system: rotors
lam: -0.1
steady: true
