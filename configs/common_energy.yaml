# One limit on B·p + (S − B)·τ for all users: 100 mW over the 300 symbols of a block.
# mmimo power-opt --config common_energy
energy: 30
noise_dbm: -94
gain_at_1m_db: -17
