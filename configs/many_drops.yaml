# A large study on two GPUs or two CPU processes, under DDP. Each holds chunk_size drops at a time.
# mmimo power-opt --config many_drops
num_drops: 1000
chunk_size: 32
devices: 2
