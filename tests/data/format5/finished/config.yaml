# mmimo power-opt --config config.yaml
objective: proportional-fair
combiner: m-mmse
control: joint
snr_db: 0.0
network: ../network.npz
seed: 0
pilot_allocation: fixed
distinct_pilots: false
direction: uplink
bound: hardening
train_on: auto
max_iterations: 5000
chunk_size: 32
strict: false
mat: false
format_version: 2
