# The classic uplink benchmark of Ngo, Ashikhmin, Yang, Larsson and Marzetta (2017), on made-up gains:
# MF with equal weights, pilots at full power, and max-min over the payload powers.
# mmimo power-opt --config cell_free_classic
network: cell_free_classic.csv  # 30 base stations × 6 users, as gains over the noise at full power
cell_free: true
axes: station,user
unit: linear
noise_power: 1
num_antennas: 1
num_pilots: 20
coherence_symbols: 300
peak_watts: 1
combiner: mf
lsfd: none
control: payload
held_power: full
objective: max-min
