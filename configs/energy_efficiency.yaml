# The most bits for each joule in a cell-free downlink, with at least 1 bit/s/Hz for every user.
# mmimo power-opt --config energy_efficiency
layout: cell-free
noise_dbm: -94
peak_watts: 0.1  # of the users' pilots
direction: downlink
station_watts: 1.0
combiner: mf
distributed: true
objective: energy-efficiency
target_se: 1.0
consumption: [bandwidth_hz=20e6, efficiency=0.4, station_watts=0.825, antenna_watts=0.2, user_watts=0, watts_per_gbps=0.25]
num_drops: 4
