# A learned policy for the cell-free downlink. It also serves far larger networks than it trains on.
# mmimo train-policy --config cell_free_policy
layout: cell-free
num_stations: 25
num_users: 10
num_pilots: 5
side: 500
peak_watts: 0.1  # of the users' pilots
direction: downlink
station_watts: 0.2
combiner: mf
distributed: true
objective: proportional-fair  # or sum, max-min
