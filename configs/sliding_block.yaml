system: sliding_block
lam: 1
steady: true
