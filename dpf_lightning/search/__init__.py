"""The search for phases and routes: climbing proposes them, and clones judge them."""
