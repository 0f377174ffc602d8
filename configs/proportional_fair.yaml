# The default job, written out: the paper's network, with no user spending more energy than under channel inversion.
# mmimo power-opt --config proportional_fair
objective: proportional-fair
combiner: m-mmse
snr_db: 0
num_drops: 32
users_per_cell: 10
pilot_reuse: 4
num_antennas: 100
