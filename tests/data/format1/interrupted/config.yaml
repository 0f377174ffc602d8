# mmimo power-opt --config config.yaml
objective: proportional-fair
combiner: m-mmse
control: joint
snr_db: 0.0
peak_dbm: 20.0
network: network.npz
seed: 0
train_on: auto
max_iterations: 5000
chunk_size: 32
mat: false
format_version: 1
