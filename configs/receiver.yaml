# The learned receiver at 16-QAM. The coded link needs the sionna extra; without it, remove code_rate.
# mmimo learned-receiver --config receiver
pilot_reuse: 3
users_per_cell: 10
num_antennas: 64
bits_per_symbol: 4
code_rate: 0.5
