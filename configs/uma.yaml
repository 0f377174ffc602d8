# 21 sectors of 3GPP TR 38.901 UMa, with 4 × 8 dual-polarised panels. Needs the sionna extra.
# The powers are scored on true channel samples that the statistics were not estimated from.
# mmimo power-opt --config uma
layout: uma
users_per_cell: 5
pilot_reuse: 3
num_antennas: 64
peak_dbm: 23
