"""What all numerics share: ranks, devices, random numbers, memory and messages."""
